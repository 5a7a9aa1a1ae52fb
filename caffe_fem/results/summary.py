"""`summary.json`: how a run went."""

import json
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem import __version__
from caffe_fem.errors import InputError
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array
from caffe_fem.sphere.rates import sphere_of

SUMMARY_FORMAT = 1
STUDIES = ("edml", "laws", "raymond")  # demos that solve several variants of their case


@dataclass(frozen=True)
class Outcome:
    converged: bool
    iterations: int
    seconds: dict[str, float] = field(default_factory=dict)  # flow, fabric, ...
    details: dict[str, Any] = field(default_factory=dict)  # merged into the summary
    advice: str = ""  # what to try, if it did not converge
    status: str = ""  # of a run that has not reached its end

    def summary(self, kind: str, ranks: int, started: float, notes: list[str]) -> dict[str, Any]:
        """`started` is a reading of `time.perf_counter`."""
        seconds = {"total": time.perf_counter() - started, "flow": 0.0, "fabric": 0.0}
        return {
            "format": SUMMARY_FORMAT,
            "version": __version__,
            "kind": kind,
            "status": self.status or ("converged" if self.converged else "not converged"),
            "converged": self.converged and not self.status,
            "iterations": self.iterations,
            "ranks": ranks,
            "seconds": seconds | self.seconds,
            **self.details,
            **({"advice": self.advice} if self.advice else {}),
            "notes": notes,
        }


def fabric_summary(fabric: FabricModel, negative_mass: Array, along: Array) -> dict[str, Any]:
    """The `fabric` entry of `summary.json`, with the mean taken over time or depth."""
    if not fabric.evolves:
        return {}
    mean = np.diff(along) @ (negative_mass[1:] + negative_mass[:-1]) / (2 * np.ptp(along))
    entry = {"negative_mass": float(mean), "largest_negative_mass": float(negative_mass.max())}
    if fabric.model == "sphere":
        entry["directions"] = sphere_of(fabric).size
    return {"fabric": entry}


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary of a run that has written its results."""
    path = folder / "summary.json"
    try:
        summary = json.loads(path.read_text("utf-8"))
        if summary["format"] > SUMMARY_FORMAT:
            raise InputError(
                f"{path} has format {summary['format']}, from a newer caffe-fem; upgrade to read it"
            )
        status, name = summary["status"], summary.get("study", summary["kind"])
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"{folder} holds no finished run (no summary.json); name the folder that a run wrote"
        ) from None
    except (OSError, ValueError, KeyError, TypeError):
        status = name = None
    if name not in ("flow", "column", "parcel", *STUDIES):
        raise InputError(f"{path} is damaged, or not from caffe-fem; run the case again")
    if status == "running" or "error" in summary:
        what = "is still going, or was killed" if status == "running" else "did not finish"
        raise InputError(f"{folder}: the run {what}; finish it with `run --resume`")
    return summary
