"""Models that are CalculiX decks."""

from mfhpc.simulators.calculix.simulator import Calculix

__all__ = ["Calculix"]
