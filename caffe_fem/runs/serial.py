"""What the runs of parcels and columns share."""

from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array
from caffe_fem.results.tables import EIGENVALUE_COLUMNS, read_csv
from caffe_fem.sphere.rates import sphere_of


def fabric_summary(fabric: FabricModel, negative_mass: Array, along: Array) -> dict[str, Any]:
    """The `fabric` entry of `summary.json`, with the mean taken over time or depth."""
    if not fabric.evolves:
        return {}
    mean = np.diff(along) @ (negative_mass[1:] + negative_mass[:-1]) / (2 * np.ptp(along))
    entry = {"negative_mass": float(mean), "largest_negative_mass": float(negative_mass.max())}
    if fabric.model == "sphere":
        entry["directions"] = sphere_of(fabric).size
    return {"fabric": entry}


def stored_table(path: Path, *names: str) -> dict[str, Array]:
    """One of our tables, which must still hold these columns and the fabric's."""
    table = read_csv(path)
    for name in (*names, *EIGENVALUE_COLUMNS, "enhancement"):
        if name not in table or table[name].dtype != float or len(table[name]) < 2:
            raise InputError(
                f"{path}: its column {name} is missing or damaged. Run the case again."
            )
    return table
