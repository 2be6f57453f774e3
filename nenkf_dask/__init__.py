"""Nested ensemble Kalman filters and exhaustive sweeps on Dask."""

__version__ = "0.1.0"
