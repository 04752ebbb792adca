"""Copies the runs of earlier campaigns and of CSV files into a new campaign."""
