"""What a run is to show, and what it is compared with."""

from dataclasses import dataclass

from caffe_fem.parameters.fields import Array


@dataclass(frozen=True, eq=False)
class Measurements:
    """Values for some columns of a result table, at rising places along another of its columns."""

    along: str  # "depth"; or for a parcel "time" or "strain", where inf stands for its end
    places: Array
    columns: dict[str, Array]


@dataclass(frozen=True)
class Output:
    """The `[output]` table."""

    cores: tuple[tuple[float, ...], ...] = ()
    measured: Measurements | None = None
    reference: tuple[tuple[str, float], ...] = ()
    errors: bool = False
    firn_air: float = 0.0
    anisotropy: bool = False
