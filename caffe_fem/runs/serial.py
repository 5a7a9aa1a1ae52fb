"""What the runs of parcels and columns share."""

import sys
from importlib import import_module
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


def spare_matplotlib_its_help() -> None:
    """Call before importing a figure. A third of matplotlib's import goes into writing help texts.

    Nobody can ask the command line for those; a script that imports us keeps them.
    """
    if "caffe_fem.cli" in sys.modules and "matplotlib" not in sys.modules:
        import_module("caffe_fem.results.figures")  # it finds matplotlib a writable folder
        artist: Any = import_module("matplotlib.artist")
        artist.kwdoc = lambda _: ""
        artist.Artist._update_set_signature_and_docstring = classmethod(lambda _: None)


def stored_table(path: Path, *names: str) -> dict[str, Array]:
    """One of our tables, which must still hold these columns and the fabric's."""
    table = read_csv(path)
    for name in (*names, *EIGENVALUE_COLUMNS, "enhancement"):
        if name not in table or table[name].dtype != float or len(table[name]) < 2:
            raise InputError(
                f"{path}: its column {name} is missing or damaged. Run the case again."
            )
    return table
