"""Anisotropic ice flow with the CAFFE model, for FEniCSx.

Every name here is imported on first use, so `import caffe_fem` loads neither NumPy nor MPI.
"""

__version__ = "0.1.0"

_NAMES_BY_MODULE = {
    "case.loading": ("Case", "load_case"),
    "inputs.fabrics": ("read_fabric",),
    "errors": ("CaffeError", "InputError", "SolverError"),
    "cores.parcels.history": ("ParcelHistory",),
    "cores.parcels.pathlines": ("advance_parcels",),
    "parameters.fabric": ("FabricModel", "FabricSample", "MeasuredFabric"),
    "parameters.boundaries": (
        "Cryostatic",
        "Free",
        "NoSlip",
        "Ocean",
        "Outflow",
        "Slip",
        "Velocity",
    ),
    "parameters.ice": ("Heat", "Ice"),
    "parameters.problems": ("Solver",),
    "flow.fabric": ("Fabric",),
    "flow.flow": ("Flow",),
    "progress": ("Step",),
    "runs.checking": ("check",),
    "runs.demos": ("demos",),
    "runs.doctor": ("doctor",),
    "runs.stored_runs": ("core", "plot"),
    "runs.runner": ("Result", "demo", "run"),
}
_MODULES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}


def __getattr__(name: str) -> object:
    from importlib import import_module

    if name == "physics":
        return import_module("caffe_fem.physics")
    if name not in _MODULES:
        raise AttributeError(f"module 'caffe_fem' has no attribute {name!r}")
    return getattr(import_module(f"caffe_fem.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(["__version__", "physics", *_MODULES])
