"""Parcels of ice under given deformations: one through stages, or many along pathlines."""

from caffe_fem.cores.parcels.stages import solve_parcel

__all__ = ["solve_parcel"]
