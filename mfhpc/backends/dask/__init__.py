"""Backends that run tasks through a Dask scheduler."""
