"""Parcels, columns and flow."""
