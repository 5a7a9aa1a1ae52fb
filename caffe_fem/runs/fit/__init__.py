"""Fit cases to their measurements, and run the fitted cases into a folder."""

from caffe_fem.runs.fit.fitting import fit

__all__ = ["fit"]
