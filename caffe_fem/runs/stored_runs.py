"""What can be done with the folder of a run: drill it, export it, and draw it again."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from caffe_fem.case.output import OUTPUT, LongitudeLatitude
from caffe_fem.case.validation import checked
from caffe_fem.errors import CaffeError, InputError
from caffe_fem.messages import about, listed, note
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.output import Measurements
from caffe_fem.results.drilling import doubt_about_state, drill
from caffe_fem.results.export import write_netcdf
from caffe_fem.results.export_grid import grid_for
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.folder import FIGURE_FORMATS, OutputFolder
from caffe_fem.results.probe import Vertical
from caffe_fem.results.summary import read_summary
from caffe_fem.runs.kinds import module_for

TABLES = {"column": "profile.csv", "parcel": "history.csv"}


def flow_fields(
    folder: Path, summary: dict[str, Any], firn_air: float | None = None
) -> StoredFields:
    if (kind := summary["kind"]) != "flow":
        raise InputError(
            f"{folder} holds a {kind}, and only a flow can be drilled, sampled or exported; "
            f"see its {TABLES[kind]}"
        )
    fields = StoredFields(folder)
    if firn_air is not None:
        fields.attributes["firn_air"] = checked(
            (OUTPUT.keys or {})["firn_air"], firn_air, "firn_air"
        )
    return fields


def core(
    folder: Path | str,
    at: float | Sequence[float] | None = None,
    *,
    longitude: float | None = None,
    latitude: float | None = None,
    firn_air: float | None = None,
) -> dict[str, Array]:
    """Drill a virtual core, and return its columns from surface to bed.

    Its place is x or (x, y), or in degrees if the run has a coordinate system. `firn_air`, by
    default the case's `output.firn_air`, makes its depths real ones.
    """
    folder = Path(folder)
    fields = flow_fields(folder, read_summary(folder), firn_air)
    columns, notes = drill(fields, core_place(folder, at, longitude, latitude))
    for text in notes.values():
        note(text)
    return columns


def core_place(folder: Path, at: Any, longitude: float | None, latitude: float | None) -> Any:
    """In the run's own coordinates."""
    if at is not None and longitude is None and latitude is None:
        return at
    if at is not None or longitude is None or latitude is None:
        raise InputError("give the core's place with --at, or with --longitude and --latitude")
    summary = read_summary(folder)
    dimension = flow_fields(folder, summary).dimension
    with about(folder):
        return LongitudeLatitude(longitude, latitude).on_map(summary.get("crs"), dimension)


def export(
    folder: Path | str,
    path: Path | str,
    *,
    spacing: float | None = None,
    levels: int | None = None,
    vertical: Vertical = "z",
    progress: Callable[[float], None] | None = None,
) -> None:
    """Write a flow run on a regular grid, as CF NetCDF.

    The grid's points are `spacing` metres apart in x and y. Its `levels` are even in `vertical`:
    "z", "depth", or "fraction" of the thickness. `progress` is told the share that is done.
    """
    folder, path = Path(folder), Path(path)
    fields = flow_fields(folder, summary := read_summary(folder))
    if path.suffix.lower() not in (".nc", ".nc4") or path.is_dir():
        raise InputError(f"{path}: name a file that ends in .nc")
    grid = grid_for(fields, spacing, levels, vertical)
    described = {"title": f"caffe-fem run {folder.resolve().name}", "status": summary["status"]}
    notes = summary.get("notes", [])
    if doubt := doubt_about_state(fields):
        note(text := f"In {folder}, {doubt}")
        notes = [text, *notes]
    described |= {"notes": "\n".join(notes)} if notes else {}
    write_netcdf(path, fields, grid, summary.get("crs"), described, progress or (lambda _: None))


def plot(folder: Path | str, *, figure_format: str = "png") -> None:
    """Draw a run's figures again, with the `[output]` table of its `case.toml`."""
    folder = Path(folder)
    summary = read_summary(folder)
    name = summary.get("study", summary["kind"])
    if summary["status"] == "interrupted":
        note(f"{folder} holds a run that was interrupted")
    with OutputFolder(folder, figure_format=figure_format) as opened:
        module_for(name).redraw(opened)


def draw_core(
    folder: Path,
    at: tuple[float, ...],
    path: Path | None,
    measured: Measurements | None,
    figure_format: str = "png",
    firn_air: float | None = None,
) -> Path:
    """Draw a virtual core to `path`, or else into the run's folder. Return where it is."""
    from caffe_fem.results.figures.core import core_figure
    from caffe_fem.results.figures.style import save

    fields = flow_fields(folder, read_summary(folder), firn_air)
    if path is not None:
        write_figure(path, lambda: core_figure(fields, at, measured))
        return path
    name = "core_at_" + "_".join(f"{value:.0f}" for value in at)
    with OutputFolder(folder, figure_format=figure_format) as opened:
        save(core_figure(fields, at, measured), opened, name)
    return folder / f"{name}.{figure_format}"


def write_figure(path: Path, draw: Callable[[], Any]) -> None:
    """Draw a figure to a file whose name, and so whose format, the user chose."""
    from caffe_fem.results.figures.style import rendered

    if (suffix := path.suffix[1:].lower()) not in FIGURE_FORMATS:
        suffixes = listed((f".{each}" for each in FIGURE_FORMATS), "or")
        raise InputError(f"--figure {path}: end its name with {suffixes}")
    write_named(path, rendered(draw(), suffix))


def write_named(path: Path, content: bytes) -> None:
    """Write a file whose name the user chose."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("wb")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}; choose another") from None
    try:
        with file:
            file.write(content)
    except OSError as error:
        if path.is_file():
            path.write_bytes(b"")  # half a table would pass for a whole one
        raise CaffeError(f"{path} cannot be written: {error.strerror}; free some space") from None
