"""Measurements, with the model before and after a fit."""

from collections.abc import Mapping

from matplotlib.axes import Axes

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.output import Measurements
from caffe_fem.results.figures.profiles import draw_profile, other_quantities
from caffe_fem.results.figures.style import PAGE_WIDTH, new_figure, plain, save
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.tables import EIGENVALUE_COLUMNS, read_csv

_STAGES = {"before": "before", "after": "after", "left_out": "left out"}
_ACROSS = 4  # panels in a row
Table = Mapping[str, Array]


def redraw_fit(folder: OutputFolder) -> None:
    """From `fit.csv` and `band.csv`, where the folder has them."""
    samples, band = (
        read_csv(path) if (path := folder.path / name).is_file() else {}
        for name in ("fit.csv", "band.csv")
    )
    if not (samples or band):
        return
    measured, panels = None, {"predicted": band}
    if samples:
        along = next(iter(samples))
        measured = Measurements(along, samples[along], _stage(samples, "measured"))
        panels = {_STAGES[name]: own for name in _STAGES if (own := _stage(samples, name))}
        if not measured.columns or any(
            own.keys() != measured.columns.keys() for own in panels.values()
        ):
            raise InputError(f"{folder.path / 'fit.csv'}: it lacks some columns. Fit again.")
        if len(set(measured.places)) < 2:  # one place gives no curve
            panels = {}
        panels = {name: own | {along: measured.places} for name, own in panels.items()}
        panels |= {"after": band} if band else {}
    draw_fits(folder, {name: (table, measured) for name, table in panels.items()})


def _stage(samples: Table, stage: str) -> dict[str, Array]:
    own = {n.removeprefix(f"{stage}_"): v for n, v in samples.items() if n.startswith(f"{stage}_")}
    return {f"eigenvalue_{name}" if name.isdigit() else name: v for name, v in own.items()}


def draw_fits(
    folder: OutputFolder, panels: Mapping[str, tuple[Table, Measurements | None]]
) -> None:
    """One panel under each title."""
    rows, across = -(-len(panels) // _ACROSS), min(len(panels), _ACROSS)
    figure, grid = new_figure(rows, across, size=(PAGE_WIDTH, 3.6 * rows), squeeze=False)
    for axes, (title, (table, measured)) in zip(grid.ravel(), panels.items(), strict=False):
        _panel(axes, title, table, measured)
    for axes in grid.ravel()[len(panels) :]:
        axes.remove()
    save(figure, folder, "fit")


def _panel(axes: Axes, title: str, table: Table, measured: Measurements | None) -> None:
    along = measured.along if measured else next(iter(table))
    draw_profile(axes, table, measured, other_quantities(measured)[:1] or EIGENVALUE_COLUMNS, along)
    axes.set_title(f"{plain(title)}\n{axes.get_title().partition(' (')[0]}", size="medium")
    if along == "depth":
        axes.set_ylim(top=0)
        if legend := axes.get_legend():
            legend.set_loc("lower center")
    if not axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel("" if along == "depth" else axes.get_ylabel())
        if legend := axes.get_legend():
            legend.remove()
