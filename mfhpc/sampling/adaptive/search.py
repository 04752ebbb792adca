"""Subset simulation on a surrogate, to find its failure regions however far out they lie."""

from collections.abc import Callable

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling import tuning
from mfhpc.sampling.densities.kde import Kde
from mfhpc.sampling.subset.function import sample_failures


def search(rng: np.random.Generator, dim: int, margin: Callable[[Floats], Floats]) -> Kde:
    level = sample_failures(rng, dim, margin, 2 * tuning.SEARCH_PARTICLES, 20)
    u = level.runs.u
    return Kde.fit(rng, u, np.ones(len(u)), half=level.ancestors % 2 == 0)
