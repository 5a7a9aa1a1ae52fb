"""The command `radar`."""

from argparse import Namespace
from pathlib import Path

from caffe_fem.cli.console import Console
from caffe_fem.errors import InputError
from caffe_fem.results.core import describe
from caffe_fem.results.figures.radar import radar_figure
from caffe_fem.results.figures.style import save
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.radar import returns_through
from caffe_fem.results.summary import read_summary
from caffe_fem.results.tables import A2_COLUMNS, csv_text, stored_table, write_csv
from caffe_fem.runs import stored_runs


def execute(options: Namespace, console: Console) -> int:
    folder, place = Path(options.folder), (options.at, options.longitude, options.latitude)
    if not 1 <= options.frequency <= 1e4:
        raise InputError(f"--frequency: expected 1 to 10000, in MHz, not {options.frequency:g}")
    name, title = "radar", f"Radar returns at {options.frequency:g} MHz"
    if (kind := read_summary(folder)["kind"]) == "parcel":
        raise InputError(
            f"{folder} holds a parcel, and radar needs the depths of a column or a flow"
        )
    if kind == "column":
        if any(part is not None for part in (*place, options.firn_air)):
            raise InputError(f"{folder} holds one column, so leave out its place and --firn-air")
        table = stored_table(folder / "profile.csv", "depth", *A2_COLUMNS)
    else:
        at = stored_runs.core_place(folder, *place)
        table = stored_runs.core(folder, at, firn_air=options.firn_air)
        name += "_at_" + "_".join(f"{value:.0f}" for value in at)
        title += f", at {describe(at)}"
    returns = returns_through(
        table, 1e6 * options.frequency, options.permittivity, options.anisotropy
    )
    rows = {column: values.ravel() for column, values in returns.items()}
    if options.figure:
        stored_runs.write_figure(Path(options.figure), lambda: radar_figure(returns, title))
    if options.output:
        stored_runs.write_named(Path(options.output), csv_text(rows).encode())
    if not (written := [path for path in (options.output, options.figure) if path]):
        with OutputFolder(folder, figure_format=options.figure_format) as opened:
            write_csv(opened, f"{name}.csv", rows)
            save(radar_figure(returns, title), opened, name)
        written = [f"{folder / name}.{ending}" for ending in ("csv", options.figure_format)]
    console.say(f"The returns are in {' and '.join(written)}")
    return 0
