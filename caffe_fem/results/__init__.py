"""Stored fields, tables and figures."""
