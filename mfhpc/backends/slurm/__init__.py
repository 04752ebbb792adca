"""Slurm: its commands, submitting and supervising a campaign, and two Dask backends on it."""
