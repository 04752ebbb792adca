"""Gathers the figures for each section of the report."""
