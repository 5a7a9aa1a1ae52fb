# The public names. __init__.py reads this file, whose imports must therefore be relative.

from . import observables as observables
from . import physics as physics
from .case.loading import Case as Case
from .case.loading import load_case as load_case
from .cores.parcels.history import ParcelHistory as ParcelHistory
from .cores.parcels.pathlines import advance_parcels as advance_parcels
from .errors import CaffeError as CaffeError
from .errors import InputError as InputError
from .errors import SolverError as SolverError
from .flow.fabric import Fabric as Fabric
from .flow.flow import Flow as Flow
from .inputs.fabrics import read_fabric as read_fabric
from .parameters.boundaries import Cryostatic as Cryostatic
from .parameters.boundaries import Free as Free
from .parameters.boundaries import NoSlip as NoSlip
from .parameters.boundaries import Ocean as Ocean
from .parameters.boundaries import Outflow as Outflow
from .parameters.boundaries import Slip as Slip
from .parameters.boundaries import Velocity as Velocity
from .parameters.fabric import FabricModel as FabricModel
from .parameters.fabric import FabricSample as FabricSample
from .parameters.fabric import MeasuredFabric as MeasuredFabric
from .parameters.ice import Heat as Heat
from .parameters.ice import Ice as Ice
from .parameters.problems import Solver as Solver
from .progress import Step as Step
from .runs.checking import check as check
from .runs.demos import demos as demos
from .runs.doctor import doctor as doctor
from .runs.result import Result as Result
from .runs.result import load_result as load_result
from .runs.runner import demo as demo
from .runs.runner import run as run
from .runs.stored_runs import core as core
from .runs.stored_runs import export as export
from .runs.stored_runs import plot as plot

__version__: str
