"""The module for each kind of run, which has `solve(problem, context)` and `redraw(folder)`."""

from types import ModuleType


def module_for(name: str) -> ModuleType:
    """Imported only now, as a flow has no use for SciPy's solvers, nor a parcel for MPI."""
    if name in ("flow", "laws", "raymond"):
        from caffe_fem.runs import flow, laws, raymond

        return {"flow": flow, "laws": laws, "raymond": raymond}[name]
    if name in ("column", "edml"):
        from caffe_fem.runs import column, edml

        return column if name == "column" else edml
    from caffe_fem.runs import parcel

    return parcel
