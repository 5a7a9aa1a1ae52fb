"""Whole runs, from a case to a folder of results."""
