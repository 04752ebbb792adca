"""The campaign folder: its lock, journal and Zarr store."""
