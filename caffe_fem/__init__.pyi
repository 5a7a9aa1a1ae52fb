# The names that __init__.py imports on first use, for editors and type checkers.

from caffe_fem import physics as physics
from caffe_fem.case.loading import Case as Case
from caffe_fem.case.loading import load_case as load_case
from caffe_fem.cores.parcels.history import ParcelHistory as ParcelHistory
from caffe_fem.cores.parcels.pathlines import advance_parcels as advance_parcels
from caffe_fem.errors import CaffeError as CaffeError
from caffe_fem.errors import InputError as InputError
from caffe_fem.errors import SolverError as SolverError
from caffe_fem.flow.fabric import Fabric as Fabric
from caffe_fem.flow.flow import Flow as Flow
from caffe_fem.inputs.fabrics import read_fabric as read_fabric
from caffe_fem.parameters.boundaries import Cryostatic as Cryostatic
from caffe_fem.parameters.boundaries import Free as Free
from caffe_fem.parameters.boundaries import NoSlip as NoSlip
from caffe_fem.parameters.boundaries import Ocean as Ocean
from caffe_fem.parameters.boundaries import Outflow as Outflow
from caffe_fem.parameters.boundaries import Slip as Slip
from caffe_fem.parameters.boundaries import Velocity as Velocity
from caffe_fem.parameters.fabric import FabricModel as FabricModel
from caffe_fem.parameters.fabric import FabricSample as FabricSample
from caffe_fem.parameters.fabric import MeasuredFabric as MeasuredFabric
from caffe_fem.parameters.ice import Heat as Heat
from caffe_fem.parameters.ice import Ice as Ice
from caffe_fem.parameters.problems import Solver as Solver
from caffe_fem.progress import Step as Step
from caffe_fem.runs.checking import check as check
from caffe_fem.runs.demos import demos as demos
from caffe_fem.runs.doctor import doctor as doctor
from caffe_fem.runs.runner import Result as Result
from caffe_fem.runs.runner import demo as demo
from caffe_fem.runs.runner import run as run
from caffe_fem.runs.stored_runs import core as core
from caffe_fem.runs.stored_runs import plot as plot

__version__: str
