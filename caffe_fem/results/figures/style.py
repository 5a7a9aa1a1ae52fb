"""The style of all figures, and their saving."""

import io
from typing import Any, cast

import matplotlib
from cycler import cycler
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from caffe_fem.results.folder import OutputFolder

# Okabe and Ito's colours, which readers with any colour vision tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
PAGE_WIDTH = 7.0  # inches, two columns of a journal
_DOTS_PER_INCH = 200
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "text.usetex": False,
}
_displaced_style: Any = {}


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as from `pyplot.subplots`; with no rows, the axes are None.

    Our style holds from here until `save` or `rendered`, which gives a calling script its own back.
    """
    if not _displaced_style:
        _displaced_style.update({key: matplotlib.rcParams[key] for key in _STYLE})
    matplotlib.rcParams.update(_STYLE)
    figure = Figure(figsize=size, dpi=_DOTS_PER_INCH, layout="constrained")
    FigureCanvasAgg(figure)
    return figure, figure.subplots(rows, columns, **options) if rows else None


def save(figure: Figure, folder: OutputFolder, name: str) -> None:
    """Write the figure in the folder's format, whether or not `name` ends in .png."""
    image = rendered(figure, folder.figure_format)
    with folder.file(f"{name.removesuffix('.png')}.{folder.figure_format}") as path:
        path.write_bytes(image)


def rendered(figure: Figure, file_format: str) -> bytes:
    matplotlib.rcParams.update(_displaced_style)
    _displaced_style.clear()
    image = io.BytesIO()
    with matplotlib.rc_context(_STYLE):
        if file_format == "png":  # `savefig` would draw it twice
            cast(FigureCanvasAgg, figure.canvas).print_png(image, pil_kwargs={"compress_level": 3})
        else:
            figure.savefig(image, format=file_format, dpi=_DOTS_PER_INCH)
    return image.getvalue()


def plain(text: object) -> str:
    """Users' text, such that matplotlib shows it as typed, in legends too."""
    shown = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown  # legends skip such labels


def mark_unconverged(figure: Figure, title: str = "") -> None:
    text = f"NOT CONVERGED. {title}" if title else "NOT CONVERGED"
    figure.suptitle(text, color="#B00020", fontweight="bold")
