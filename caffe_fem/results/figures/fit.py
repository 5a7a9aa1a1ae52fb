"""Measured eigenvalues, with the column before and after a fit."""

from collections.abc import Mapping

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.parameters.fabric import FabricSample, MeasuredFabric
from caffe_fem.parameters.fields import Array
from caffe_fem.results.figures.fabric import eigenvalue_profile
from caffe_fem.results.figures.style import PAGE_WIDTH, new_figure, save
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.tables import EIGENVALUE_COLUMNS


def draw_fit(folder: OutputFolder, table: Mapping[str, Array]) -> None:
    try:
        depth = table["depth"]
        found, before, after = (
            np.column_stack([table[f"{name}_{index}"] for index in (1, 2, 3)])
            for name in ("measured", "before", "after")
        )
    except KeyError as error:
        raise InputError(
            f"{folder.path / 'fit.csv'}: lacks the column {error}. Fit again."
        ) from None
    samples = (FabricSample(depth=z, eigenvalues=row) for z, row in zip(depth, found, strict=True))
    measured = MeasuredFabric(samples=tuple(samples))
    figure, panels = new_figure(1, 2, size=(PAGE_WIDTH, 3.6), sharey=True)
    for axes, name, model in zip(panels, ("before", "after"), (before, after), strict=True):
        eigenvalues = dict(zip(EIGENVALUE_COLUMNS, model.T, strict=True))
        eigenvalue_profile(axes, {"depth": depth, **eigenvalues}, measured)
        axes.set_title(f"{name}: {axes.get_title()}", size="medium")
        axes.set_ylim(1.02 * depth.max(), 0)
        axes.label_outer()
    save(figure, folder, "fit.png")
