"""The bundled demos: case files whose first comment line describes them."""

from pathlib import Path

from caffe_fem.errors import InputError
from caffe_fem.messages import listed, nearest, quoted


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
