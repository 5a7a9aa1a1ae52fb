"""Anisotropic ice flow with the CAFFE model, for FEniCSx."""

__version__ = "0.1.0"
