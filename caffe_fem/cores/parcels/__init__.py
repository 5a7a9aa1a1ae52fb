"""Parcels of ice under given deformations: one through stages, or many along pathlines."""

from caffe_fem.cores.parcels.history import ParcelHistory
from caffe_fem.cores.parcels.pathlines import advance_parcels
from caffe_fem.cores.parcels.stages import solve_parcel

__all__ = ["ParcelHistory", "advance_parcels", "solve_parcel"]
