"""Subset simulation on a surrogate, to find its failure regions however far out they lie."""

import math
from collections.abc import Callable

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling import tuning
from mfhpc.sampling.densities.kde import Kde

_SURVIVING = 0.2  # the share of a level that seeds the next
_MOVES = 4
_MOST_LEVELS = 20  # a probability of 1e-14


def search(rng: np.random.Generator, dim: int, margin: Callable[[Floats], Floats]) -> Kde:
    """A density for the points with margin <= 0, or else for those that come nearest."""
    u = np.concatenate([_particles(rng, dim, margin) for _ in range(2)])
    return Kde.fit(rng, u, np.ones(len(u)), half=np.arange(len(u)) < tuning.SEARCH_PARTICLES)


def _particles(rng: np.random.Generator, dim: int, margin: Callable[[Floats], Floats]) -> Floats:
    u = rng.standard_normal((tuning.SEARCH_PARTICLES, dim))
    values, steps = margin(u), [0.6, 0.8]
    for _ in range(_MOST_LEVELS):
        threshold = max(float(np.quantile(values, _SURVIVING, method="higher")), 0.0)
        inside = np.resize(
            rng.permutation(np.flatnonzero(values <= threshold)), tuning.SEARCH_PARTICLES
        )
        u, values = u[inside], values[inside]
        axis = u.mean(axis=0)
        axis /= np.linalg.norm(axis)
        for move in range(_MOVES if threshold else 2 * _MOVES):
            step = steps[move % 2]
            shift = (math.sqrt(1 - step**2) - 1) * u + step * rng.standard_normal(u.shape)
            if move % 2:  # steps at right angles to the descent can be long, and part the copies
                shift -= np.outer(shift @ axis, axis)
            proposed = margin(u + shift)
            accept = proposed <= threshold
            u[accept] += shift[accept]
            values[accept] = proposed[accept]
            steps[move % 2] = min(step * math.exp(accept.mean() - 0.4), 1.0)
        if threshold == 0:
            break
    return u
