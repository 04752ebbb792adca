"""Models that are MOOSE input files."""

from mfhpc.simulators.moose.simulator import Moose

__all__ = ["Moose"]
