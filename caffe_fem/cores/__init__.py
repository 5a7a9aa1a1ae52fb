"""Parcels, columns and fits, which need neither DOLFINx nor MPI."""
