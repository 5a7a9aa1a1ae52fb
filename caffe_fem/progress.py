"""What a solver tells the user while it works."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Step:
    """One step of an iteration, or of a run in time."""

    iteration: int
    change: float
    time: float | None = None  # model years
    label: str = "Picard step"
