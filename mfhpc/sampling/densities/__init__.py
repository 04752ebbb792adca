"""Importance densities: their fit, their samples and their weights."""
