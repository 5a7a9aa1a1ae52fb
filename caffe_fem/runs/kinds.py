"""The module for each kind of run, which has `solve(problem, context)` and `redraw(folder)`."""

from importlib import import_module
from types import ModuleType


def module_for(name: str) -> ModuleType:
    """Imported only now, as a flow has no use for SciPy's solvers, nor a parcel for MPI."""
    return import_module(f"caffe_fem.runs.{name}")
