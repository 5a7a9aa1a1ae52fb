"""The bundled demos: case files whose first comment line describes them."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from caffe_fem.errors import InputError
from caffe_fem.messages import listed, nearest, quoted

if TYPE_CHECKING:
    from collections.abc import Callable

    from caffe_fem.case.document import Overrides
    from caffe_fem.parallel import Comm
    from caffe_fem.progress import Step
    from caffe_fem.runs.runner import Result

# These solve several variants of their case, in a module of the same name.
STUDIES = ("edml", "raymond")


def demo_folder() -> Path:
    package = Path(__file__).resolve().parents[1]
    bundled = package / "bundled" / "demos"
    return bundled if bundled.is_dir() else package.parent / "demos"


def demos() -> dict[str, str]:
    """The name and the description of each demo."""
    found = {}
    for path in sorted(demo_folder().glob("*.toml")):
        comments = (line for line in path.read_text("utf-8").splitlines() if line.startswith("#"))
        found[path.stem] = next(comments, "").lstrip("# ")
    return found


def demo_path(name: str) -> Path:
    if name not in (names := demos()):
        close = nearest(name, names)
        guess = f"did you mean {close}? The" if close else "the"
        raise InputError(f"there is no demo {quoted(name)}; {guess} demos are {listed(names)}")
    return demo_folder() / f"{name}.toml"


def demo(
    name: str,
    output: Path | str | None = None,
    *,
    overrides: Overrides = (),
    resume: bool = False,
    figures: bool = True,
    progress: Callable[[Step], None] | None = None,
    comm: Comm | None = None,
) -> Result:
    """Run a bundled demo, as `run` does a case."""
    from caffe_fem.runs.runner import as_case, run_study

    case = as_case(demo_path(name), overrides, comm)
    study = name if name in STUDIES else None
    return run_study(
        case, study, output, resume=resume, figures=figures, progress=progress, comm=comm
    )
