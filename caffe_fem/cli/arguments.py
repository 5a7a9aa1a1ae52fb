"""The commands and their options."""

import argparse
import math
import re
from contextlib import suppress
from typing import Any, NoReturn

from caffe_fem import __version__
from caffe_fem.parameters.radar import ANISOTROPY, FREQUENCY, PERPENDICULAR
from caffe_fem.runs.launcher import is_mpiexecs_command, rank_and_size

_STATUSES = "Exit status: 0 done, 2 bad input, 3 not converged, 1 any other failure."


class _Parser(argparse.ArgumentParser):
    """Speaks from one rank, and in one line when it refuses."""

    def _print_message(self, message: str, file: Any = None) -> None:
        if not is_mpiexecs_command() or rank_and_size()[0] == 0:
            super()._print_message(message, file)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see `{self.prog} --help`\n")


def parse(arguments: list[str]) -> argparse.Namespace:
    # argparse would take the place -500,200 for an option.
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] == ["--at"] and re.match(r"-[\d.]", argument):
            argument = f"{joined.pop()}={argument}"
        joined.append(argument)
    return parser().parse_args(joined or ["--help"])


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="caffe-fem",
        description="Anisotropic ice flow with the CAFFE model. Start with `caffe-fem demo`.",
        epilog=_STATUSES,
    )
    top.add_argument("--version", action="version", version=f"caffe-fem {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
        )

    run = command("run", "solve a case")
    run.add_argument("case", metavar="CASE.toml")
    _add_run_options(run)

    demo = command("demo", "list the bundled demos, or run one")
    demo.add_argument("name", metavar="NAME", nargs="?")
    _add_run_options(demo)

    check = command("check", "validate a case and its files; print its size, extent and values")
    check.add_argument("case", metavar="CASE.toml")
    _add_overrides(check)
    check.add_argument("--json", action="store_true", help="print JSON")
    check.add_argument("--figure", metavar="FILE", help="draw the set-up, as PNG, PDF or SVG")

    core = command("core", "drill a virtual core through a flow run")
    _add_place(core)
    core.add_argument("-o", "--output", metavar="FILE.csv", help="default: standard output")
    core.add_argument("--figure", metavar="FILE", help="draw the core, as PNG, PDF or SVG")
    _add_measured(core, "draw it under this measured fabric or profile")
    _add_figure_format(core)

    radar = command("radar", "give the polarimetric returns through a column or a core")
    _add_place(radar)
    for name, unit, default, meaning in (
        ("frequency", "MHZ", FREQUENCY / 1e6, "of the radar"),
        ("permittivity", "EPS", PERPENDICULAR, "of a crystal, across its c-axis"),
        ("anisotropy", "EPS", ANISOTROPY, "by which that is greater along the c-axis"),
    ):
        meaning += f"; default: {default:g}"
        radar.add_argument(f"--{name}", metavar=unit, type=float, default=default, help=meaning)
    radar.add_argument("-o", "--output", metavar="FILE.csv", help="default: in the run's folder")
    radar.add_argument("--figure", metavar="FILE", help="default: in the run's folder")
    _add_figure_format(radar)

    export = command("export", "write a flow run on a regular grid, as CF NetCDF")
    export.add_argument("folder", metavar="DIR")
    export.add_argument("-o", "--output", metavar="FILE.nc", required=True)
    export.add_argument(
        "--spacing", metavar="METRES", type=float, help="in x and y; default: about half a cell"
    )
    export.add_argument("--levels", metavar="N", type=int, help="default: 101 in 2-D, 41 in 3-D")
    export.add_argument(
        "--vertical",
        choices=("z", "depth", "fraction"),
        default="z",
        help="what the levels are even in; a fraction is depth over thickness. Default: z",
    )

    plot = command("plot", "draw a finished run's figures again")
    plot.add_argument("folder", metavar="DIR")
    _add_figure_format(plot)

    fabric = command("fabric", "summarise a measured fabric")
    fabric.add_argument("file", metavar="FILE")
    fabric.add_argument(
        "--columns",
        metavar="NAMES",
        help="each column in order, as in qw,qx,qy,qz,weight; or picks, as in depth=Tiefe",
    )
    fabric.add_argument("--json", action="store_true", help="print JSON")
    fabric.add_argument("--figure", metavar="FILE", help="draw pole figures, as PNG, PDF or SVG")

    fit = command("fit", "find the fabric parameters that match measurements")
    fit.add_argument(
        "cases",
        metavar="CASE.toml",
        nargs="+",
        help="columns or parcels, which share the parameters",
    )
    _add_measured(fit, "the fabric to match; default: output.measured")
    fit.add_argument(
        "--vary",
        metavar="NAME[=START[:LOW:HIGH]],...",
        action="extend",
        type=lambda text: text.split(","),
        default=[],
        help="iota, diffusivity and migration_rate (the default is all three), "
        "diffusivity_warming, migration_rate_warming, surface_a_zz",
    )
    fit.add_argument(
        "--depths", metavar="TOP,BOTTOM", type=_depths, default=(0, math.inf), help="in metres"
    )
    _add_output_options(fit, "output/NAME-fit")

    command("doctor", "check the installation and say how to mend it")
    return top


def _add_place(command: argparse.ArgumentParser) -> None:
    command.add_argument("folder", metavar="DIR")
    command.add_argument("--at", metavar="X[,Y]", type=_place, help="where, in metres")
    command.add_argument("--longitude", metavar="DEGREES", type=float, help="or where on the map")
    command.add_argument("--latitude", metavar="DEGREES", type=float)
    command.add_argument(
        "--firn-air", metavar="METRES", type=float, help="for real depths; default: output.firn_air"
    )


def _add_overrides(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--set",
        dest="overrides",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="override a key, as in fabric.iota=1",
    )


def _add_measured(command: argparse.ArgumentParser, purpose: str) -> None:
    command.add_argument("--measured", metavar="FILE", help=purpose)
    command.add_argument("--columns", metavar="NAMES", help="what the columns of that file hold")


def _add_output_options(command: argparse.ArgumentParser, folder: str) -> None:
    command.add_argument("-o", "--output", metavar="DIR", help=f"default: {folder}")
    _add_overrides(command)
    command.add_argument("--no-figures", dest="figures", action="store_false", help="draw nothing")
    _add_figure_format(command)


def _add_figure_format(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--format",
        dest="figure_format",
        type=str.lower,
        choices=("png", "pdf", "svg"),
        default="png",
        help="of the figures in the run's folder; default: png",
    )


def _add_run_options(command: argparse.ArgumentParser) -> None:
    _add_output_options(command, "output/NAME")
    command.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    command.add_argument("--start-from", metavar="DIR", help="start from another run's state")


def _place(text: str) -> tuple[float, ...]:
    with suppress(ValueError):
        if len(place := tuple(map(float, text.split(",")))) in (1, 2):
            return place
    raise argparse.ArgumentTypeError(f"expected X or X,Y in metres, not {text!r}")


def _depths(text: str) -> tuple[float, float]:
    with suppress(ValueError):
        top, bottom = map(float, text.split(","))
        if 0 <= top < bottom:
            return top, bottom
    raise argparse.ArgumentTypeError(f"expected TOP,BOTTOM in metres, such as 0,2800, not {text!r}")
