"""Case files, formulas and users' tables."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from caffe_fem.case.loading import Case, load_case

__all__ = ["Case", "load_case"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that reading a table does not load the schema."""
    if name not in __all__:
        raise AttributeError(name)
    from caffe_fem.case import loading

    return getattr(loading, name)
