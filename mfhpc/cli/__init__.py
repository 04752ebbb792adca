"""The `mfhpc` command."""
