"""Anisotropic ice flow with the CAFFE model, for FEniCSx.

Every name here is imported on first use, so `import caffe_fem` loads neither NumPy nor MPI.
"""

__version__ = "0.1.0"

TYPE_CHECKING = False  # type checkers take it as true; importing `typing` would slow `--help`
if TYPE_CHECKING:
    from caffe_fem import physics as physics
    from caffe_fem.case.loading import Case as Case
    from caffe_fem.case.loading import load_case as load_case
    from caffe_fem.case.measured import read_fabric as read_fabric
    from caffe_fem.errors import CaffeError as CaffeError
    from caffe_fem.errors import InputError as InputError
    from caffe_fem.errors import SolverError as SolverError
    from caffe_fem.models.parcels.history import ParcelHistory as ParcelHistory
    from caffe_fem.models.parcels.pathlines import advance_parcels as advance_parcels
    from caffe_fem.parameters.fabric import FabricModel as FabricModel
    from caffe_fem.parameters.fabric import FabricSample as FabricSample
    from caffe_fem.parameters.fabric import MeasuredFabric as MeasuredFabric
    from caffe_fem.parameters.ice import Ice as Ice
    from caffe_fem.progress import Step as Step
    from caffe_fem.runs.checking import check as check
    from caffe_fem.runs.demos import demo as demo
    from caffe_fem.runs.demos import demos as demos
    from caffe_fem.runs.doctor import doctor as doctor
    from caffe_fem.runs.finished import core as core
    from caffe_fem.runs.finished import plot as plot
    from caffe_fem.runs.runner import Result as Result
    from caffe_fem.runs.runner import run as run
    from caffe_fem.transport.fabric import Fabric as Fabric

_NAMES_BY_MODULE = {
    "case.loading": ("Case", "load_case"),
    "case.measured": ("read_fabric",),
    "errors": ("CaffeError", "InputError", "SolverError"),
    "models.parcels.history": ("ParcelHistory",),
    "models.parcels.pathlines": ("advance_parcels",),
    "parameters.fabric": ("FabricModel", "FabricSample", "MeasuredFabric"),
    "parameters.ice": ("Ice",),
    "progress": ("Step",),
    "runs.checking": ("check",),
    "runs.demos": ("demo", "demos"),
    "runs.doctor": ("doctor",),
    "runs.finished": ("core", "plot"),
    "runs.runner": ("Result", "run"),
    "transport.fabric": ("Fabric",),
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
