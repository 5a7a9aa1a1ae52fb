"""How the fabric starts and evolves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from caffe_fem.parameters.fields import Array, Field, Variables


@dataclass(frozen=True, kw_only=True)
class FabricSample:
    """One measured sample: its eigenvalues and, if they were given, its grains."""

    depth: float | None
    eigenvalues: Array  # largest first, summing to 1
    axes: Array | None = None  # (grains, 3) unit c-axes, as measured
    weights: Array | None = None  # (grains,), summing to 1


@dataclass(frozen=True, kw_only=True)
class MeasuredFabric:
    """Samples in order of depth, which may repeat; or one sample without a depth."""

    samples: tuple[FabricSample, ...]
    girdle: Literal["x", "y"] = "y"
    below: Literal["hold", "isotropic"] = "hold"


# Isotropic, the diagonal of a2, all its entries by rows, a 3 x 3 field, or measured.
GivenFabric = None | tuple[Field, ...] | Callable[[Variables], Array] | MeasuredFabric


@dataclass(frozen=True, kw_only=True)
class FabricModel:
    """The `[fabric]` table. Rates are in 1/yr, and may depend on `T` and `d`."""

    model: Literal["sphere", "exact", "prescribed", "isotropic"] = "sphere"
    iota: Field = 0.6
    diffusivity: Field = 0.0
    migration_rate: Field = 0.0
    crystal_hardness: Literal["constant", "inverse"] = "constant"
    crystal_hardness_offset: float = 0.1
    refinement: int | None = None  # None: 3 in a flow, otherwise 4
    a2: GivenFabric = None  # the prescribed fabric, or that of new and inflowing ice
    feedback: bool = True
    inflow: Literal["given", "column"] = "given"  # of the ice that enters through a side

    @property
    def evolves(self) -> bool:
        return self.model in ("sphere", "exact")
