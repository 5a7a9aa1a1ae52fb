"""Benchmarks, verifications and the random sweep. None of this is installed."""
