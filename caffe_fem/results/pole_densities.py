"""The few distributions that a parcel or a column keeps for its pole figures."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.results.folder import OutputFolder
from caffe_fem.sphere.mesh import Sphere, direction_count, sphere_mesh

NAME = "distributions.npz"
FORMAT = 1


@dataclass(frozen=True, eq=False)
class Pictures:
    rows: NDArray  # of the run's table
    density: Array  # (rows, directions); isotropic ice has 1
    sphere: Sphere


def write_pictures(folder: OutputFolder, pictures: Pictures) -> None:
    with folder.file(NAME) as path:
        np.savez(
            path,
            format=FORMAT,
            rows=pictures.rows,
            density=pictures.density.astype(np.float32),
            refinement=pictures.sphere.refinement,
            directions=pictures.sphere.directions,
            weights=pictures.sphere.weights,
        )


def read_pictures(folder: Path, table_length: int) -> Pictures:
    path = folder / NAME
    try:
        with np.load(path) as stored:
            version, refinement = int(stored["format"]), int(stored["refinement"])
            rows, density = stored["rows"], stored["density"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path}: is missing or damaged. Run the case again.") from None
    if version > FORMAT:
        raise InputError(
            f"{path}: has format {version}, from a newer caffe-fem. Upgrade to read it."
        )
    size = direction_count(min(refinement, 20))
    if density.shape != (len(rows), size) or rows.max() >= table_length:
        raise InputError(f"{path}: does not fit the table beside it. Run the case again.")
    return Pictures(rows, density, sphere_mesh(refinement))
