"""Models that are Dakota analysis drivers: `driver PARAMETERS RESULTS`."""

from mfhpc.simulators.dakota.results import read_results
from mfhpc.simulators.dakota.simulator import Dakota

__all__ = ["Dakota", "read_results"]
