"""Models that a UM-Bridge server runs."""

from mfhpc.simulators.umbridge.simulator import Umbridge

__all__ = ["Umbridge"]
