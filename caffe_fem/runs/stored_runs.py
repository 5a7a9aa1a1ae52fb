"""What can be done with the folder of a finished run: drill it, and draw it again."""

import io
from collections.abc import Sequence
from pathlib import Path

from caffe_fem.errors import CaffeError, InputError
from caffe_fem.messages import listed, note
from caffe_fem.parameters.fabric import MeasuredFabric
from caffe_fem.parameters.fields import Array
from caffe_fem.results.drilling import drill
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.summary import read_summary
from caffe_fem.runs.kinds import module_for

_FIGURE_FORMATS = (".png", ".pdf", ".svg")


def core(folder: Path | str, at: float | Sequence[float]) -> dict[str, Array]:
    """Drill a virtual core at x, or at (x, y), and return its columns from surface to bed."""

    folder = Path(folder)
    if (kind := read_summary(folder)["kind"]) != "flow":
        table = "profile.csv" if kind == "column" else "history.csv"
        raise InputError(
            f"{folder} holds a {kind}, and only a flow can be drilled; see its {table}"
        )
    columns, notes = drill(StoredFields(folder), at)
    for text in notes.values():
        note(text)
    return columns


def plot(folder: Path | str) -> None:
    """Draw a finished run's figures again, with the `[output]` table of its `case.toml`."""

    folder = Path(folder)
    summary = read_summary(folder)
    name = summary.get("study", summary["kind"])
    if summary["status"] == "interrupted":
        note(f"{folder} holds a run that was interrupted")
    with OutputFolder(folder) as opened:
        module_for(name).redraw(opened)


def draw_core(
    folder: Path, at: tuple[float, ...], path: Path | None, measured: MeasuredFabric | None
) -> Path:
    """Draw a virtual core to `path`, or else into the run's folder. Return where it is."""
    from caffe_fem.results.figures.core import core_figure
    from caffe_fem.results.figures.style import save

    if path is not None and path.suffix.lower() not in _FIGURE_FORMATS:
        raise InputError(f"--figure {path}: end its name with {listed(_FIGURE_FORMATS, 'or')}")
    figure = core_figure(StoredFields(folder), at, measured)
    if path is None:
        name = "core_at_" + "_".join(f"{value:.0f}" for value in at)
        with OutputFolder(folder) as opened:
            save(figure, opened, name)
        return folder / f"{name}.png"
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=200)
    write_named(path, image.getvalue())
    return path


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
