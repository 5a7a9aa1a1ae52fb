"""Anisotropic ice flow with the CAFFE model, for FEniCSx.

The public names stand in `__init__.pyi`. Each is imported on first use, so `import caffe_fem`
loads neither NumPy nor MPI.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, _, _NAMES = lazy_loader.attach_stub(__name__, __file__)


def __dir__() -> list[str]:
    return sorted(["__version__", *_NAMES])
