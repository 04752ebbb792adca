"""Models that are any executable."""

from mfhpc.simulators.command.simulator import Command

__all__ = ["Command"]
