"""Reads one column of a table, among whatever else a solver printed."""

from mfhpc.simulators.files.tables.column import Column

__all__ = ["Column"]
