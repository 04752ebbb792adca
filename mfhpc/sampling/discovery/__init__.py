"""Looks for failure regions of HF that a density fitted to LF does not reach."""
