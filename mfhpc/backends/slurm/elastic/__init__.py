"""Runs Dask workers in Slurm jobs that come and go with the work."""
