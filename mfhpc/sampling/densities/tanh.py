"""The importance density of L-BF-IS: the inputs' density times exp(-l tanh(g / scale))."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from mfhpc.arrays import Bools, Floats

_LENGTHS = np.append(0, np.geomspace(0.25, 20, 39))
_SCALES = 2.0 ** np.arange(2, -9, -1)  # in units of the one that LF's runs give
LEAST_PAIRS = 8  # for a line and the scatter about it
_LEAST_R_SQUARED = 0.5  # a line that explains less has too uncertain a slope
_LEAST_DEFENSIVE = 0.002  # the share of the density that is the inputs' own
_NODES = 800


class Effort(NamedTuple):
    """The sampling effort that a density is fitted for."""

    n_e: int  # LF runs for Z
    n_q: int  # HF runs
    stride: float  # the time for which a chain diffuses between two of those


class Tanh(NamedTuple):
    length: float  # the paper's length scale l
    scale: float
    limit: float = 0.0  # where the LF model's g is taken to fail

    @classmethod
    def scaled(cls, g: Floats) -> Self:
        """Choose the scale from a sample of LF: tanh bends where five times as many lie as fail.

        The paper has no scale, so its density depends on the unit of the response.
        """
        finite = np.sort(g[np.isfinite(g)])
        limit = 0.0
        if len(finite) and finite[0] > 0:  # the nearest points stand in for failures
            limit = float(finite[min(10, len(finite) // 10)])
        failures = int(np.searchsorted(finite, limit, "right"))
        safe = finite[failures:]
        return cls(0.0, safe[min(4 * failures, len(safe) // 2)] - limit if len(safe) else 1, limit)

    def tuned(self, g: Floats, failed: Bools) -> Self:
        """Choose the l that minimises Eq. 2.13 or 2.14. `failed` covers the first points of g."""
        bent = self._bent(g)
        at_failures = bent[: len(failed)][failed]
        variances = [np.exp(-x * bent).sum() * np.exp(x * at_failures).sum() for x in _LENGTHS]
        # Single precision keeps round-off from choosing among equals.
        return self._replace(length=float(_LENGTHS[np.argmin(np.array(variances, np.float32))]))

    def fitted(self, g: Floats, low: Floats, high: Floats, effort: Effort) -> Self:
        """Choose the l and the scale that minimise Eq. 2.9, widened for the chains' correlation.

        `low` and `high` are both models' g at some points, and g is a plain sample of LF. LF alone
        cannot choose the scale: by Eq. 2.14 it is never wrong, so a step would be best. The density
        stays as it is unless a line through the pairs says where HF fails.
        """
        near = (low <= self.limit + self.scale) | (high <= 0)
        nodes, mass = _smoothed(g)
        if (chance := _chance_of_failure(nodes, low[near], high[near])) is None:
            return self
        failing = mass * chance / (mass @ chance)
        bent = np.tanh((nodes - self.limit) / self.scale / _SCALES[:, None])
        factors = np.exp(-_LENGTHS[:, None, None] * bent)  # (length, scale, node)
        z = factors @ mass
        of_states = z * (1 / factors @ failing) / (mass @ chance) - 1
        of_chains = (
            of_states + _lingering(mass, factors * mass / z[..., None], failing) / effort.stride
        )
        of_z = np.square(factors) @ mass / z**2 - 1
        defended = np.exp(-_LENGTHS[:, None]) / z >= _LEAST_DEFENSIVE
        variances = np.where(defended, of_chains / effort.n_q + of_z / effort.n_e, np.inf)
        length, scale = np.unravel_index(np.argmin(variances.astype(np.float32)), z.shape)
        return self._replace(length=float(_LENGTHS[length]), scale=self.scale * _SCALES[scale])

    def _bent(self, g: Floats) -> Floats:
        return np.tanh((g - self.limit) / self.scale)

    def log_factor(self, g: Floats) -> Floats:
        return -self.length * self._bent(g)

    def slope(self, g: Floats) -> Floats:
        """Return the derivative of `log_factor` with respect to g."""
        return -self.length / self.scale * (1 - self._bent(g) ** 2)


def _smoothed(g: Floats) -> tuple[Floats, Floats]:
    """Return a smoothed distribution of a sample, as values and their probabilities.

    A steep tanh would fit into a gap of the sample itself, and seem better than it is.
    """
    g = np.sort(g[np.isfinite(g)])
    knots = np.unique(np.geomspace(1, len(g), len(g).bit_length()).round().astype(int))
    ranks = np.geomspace(1, len(g), _NODES)
    mass = np.gradient(ranks)
    return np.interp(np.log(ranks), np.log(knots), g[knots - 1]), mass / mass.sum()


def _lingering(mass: Floats, sampled: Floats, failing: Floats) -> Floats:
    """Return the relative variance of a diffusion's estimate, times its duration.

    It moves along the normal score of LF's g. The arguments are the nodes' probabilities under the
    inputs' density, under the one that it samples, and given that HF fails. This is large where
    a chain must cross a thinly sampled stretch, as to a step from far outside it.
    """
    widths = np.gradient(special.ndtri(np.cumsum(mass) - mass / 2))
    return 2 * (np.square(np.cumsum(failing - sampled, axis=-1) * widths) / sampled).sum(axis=-1)


def _chance_of_failure(g: Floats, low: Floats, high: Floats) -> Floats | None:
    """Return the chance that HF fails where LF gives g, or None if the pairs follow no line."""
    n = len(low)
    if n < LEAST_PAIRS or not np.isfinite([low, high]).all() or not (np.ptp(low) and np.ptp(high)):
        return None
    correlation = np.corrcoef(low, high)[0, 1]
    if correlation < np.sqrt(_LEAST_R_SQUARED):
        return None
    x = (g - low.mean()) / low.std()
    line = high.mean() / high.std() + correlation * x
    scatter = max(1 - correlation**2, np.finfo(float).eps) / (n - 2)
    return special.stdtr(n - 2, -line / np.sqrt(scatter * (n + 1 + x**2)))
