"""Models that are Python functions."""

from mfhpc.simulators.python.simulator import Python

__all__ = ["Python"]
