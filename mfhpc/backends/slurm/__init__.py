"""Slurm: its commands, batch scripts, and the two Dask backends that run on it."""
