"""How the fabric starts and evolves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Self

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array, Field, Variables
from caffe_fem.parameters.presets import PRESETS

VERTICALS = ("largest", "middle", "least")
SIX_BY_ROWS = ((0, 3, 4), (3, 1, 5), (4, 5, 2))  # where xx, yy, zz, xy, xz, yz stand in a tensor


@dataclass(frozen=True, kw_only=True)
class FabricSample:
    """One measured sample: its eigenvalues and, if they were given, its grains or its whole a2."""

    depth: float | None
    eigenvalues: Array  # largest first, summing to 1
    axes: Array | None = None  # (grains, 3) unit c-axes, as measured
    weights: Array | None = None  # (grains,), summing to 1
    a2: Array | None = None  # (3, 3), as measured


@dataclass(frozen=True, kw_only=True)
class MeasuredFabric:
    """Samples in order of depth, which may repeat; or one sample without a depth."""

    samples: tuple[FabricSample, ...]
    girdle: Literal["x", "y", "as-measured"] = "y"
    below: Literal["hold", "isotropic"] = "hold"
    vertical: Literal["largest", "middle", "least"] = "largest"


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

    def __post_init__(self) -> None:
        six: Any = self.a2
        if getattr(six, "shape", None) == (6,) or (isinstance(six, list | tuple) and len(six) == 6):
            object.__setattr__(self, "a2", [[six[i] for i in row] for row in SIX_BY_ROWS])

    @classmethod
    def preset(cls, name: str, **changes: Any) -> Self:
        """That of `fabric.preset = name`, with any other keys."""
        if name not in PRESETS:
            raise InputError(f"preset: expected {' or '.join(map(repr, PRESETS))}, not {name!r}")
        return cls(**PRESETS[name] | changes)

    @property
    def evolves(self) -> bool:
        return self.model in ("sphere", "exact")
