"""Importance densities that are mixtures of Gaussians, and their fit to weighted points.

Geyer, Papaioannou and Straub, "Cross entropy-based importance sampling using Gaussian densities
revisited", as Proppe uses it.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from mfhpc.arrays import Floats
from mfhpc.sampling.estimate import effective_size

_MOST_DIM = 30  # beyond this, covariances take more points than a fit is given
_ROUND_DIM = 8  # beyond this, a density that reaches out in every direction finds nothing
_SIZES = (1, 2, 3, 4, 6, 8, 12, 16)
_ITERATIONS = 25


class Gaussians(NamedTuple):
    """A mixture along the rows of `basis`, and standard normal across them."""

    basis: Floats  # (r, dim), orthonormal
    shares: Floats  # (k,)
    means: Floats  # (k, r)
    factors: Floats  # (k, r, r), Cholesky factors of the covariances

    @classmethod
    def nominal(cls, dim: int) -> Self:
        """Return the inputs' own density."""
        return cls(np.empty((0, dim)), np.ones(1), np.empty((1, 0)), np.empty((1, 0, 0)))

    @property
    def is_nominal(self) -> bool:
        return not len(self.basis)

    @property
    def largest_weight(self) -> float:
        """The bound on p / q, once `with_defensive` has made the last component the inputs' own."""
        return 1 / float(self.shares[-1])

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        """Draw n points.

        Each takes one row of normals, so that it does not matter how many are drawn at a time.
        """
        dim = self.basis.shape[1]
        if self.is_nominal:
            return rng.standard_normal((n, dim))
        normals = rng.standard_normal((n, dim + 1))
        which = np.searchsorted(np.cumsum(self.shares[:-1]), special.ndtr(normals[:, -1]))
        z = normals[:, :-1] @ self.basis.T
        y = self.means[which] + np.einsum("nij,nj->ni", self.factors[which], z)
        return normals[:, :-1] + (y - z) @ self.basis

    def log_parts(self, y: Floats) -> Floats:
        """Return the log of each component's part of q / p, as (k, n), at points in the basis."""
        z = np.linalg.inv(self.factors) @ (y.T - self.means[:, :, None])
        volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        squares = np.square(y).sum(axis=1) - np.square(z).sum(axis=1)
        return (np.log(self.shares) - volumes)[:, None] + squares / 2

    def weights(self, u: Floats) -> Floats:
        """Return the importance weights p / q."""
        if self.is_nominal:
            return np.ones(len(u))
        return np.exp(-_log_sum(self.log_parts(u @ self.basis.T)))

    def _along(self, basis: Floats) -> Self:
        """Return the same density, in a basis that spans its own."""
        turn = self.basis @ basis.T
        change = self.factors @ self.factors.mT - np.eye(len(turn))
        factors = np.linalg.cholesky(np.eye(len(basis)) + turn.T @ change @ turn)
        return type(self)(basis, self.shares, self.means @ turn, factors)

    def mixed(self, other: Self) -> Self:
        """Return the mixture of this density and `other`, in equal parts."""
        if self.is_nominal and other.is_nominal:
            return self
        basis = np.linalg.qr(np.concatenate([self.basis, other.basis]).T).Q.T
        (_, *mine), (_, *others) = self._along(basis), other._along(basis)
        shares, means, factors = map(np.concatenate, zip(mine, others, strict=True))
        return type(self)(basis, shares / 2, means, factors)

    def with_defensive(self, share: float) -> Self:
        """Give `share` to components that keep the weights bounded where the fit is wrong.

        They are: copies that are nowhere narrower than the inputs' density, for a region that is
        a little off; one that reaches as far in every direction, for a region that was missed;
        and the inputs' density itself.
        """
        if self.is_nominal:
            return self
        dim = self.basis.shape[1]
        basis, shares, means, factors = self._along(np.eye(dim)) if dim <= _ROUND_DIM else self
        r, nominal = len(basis), min(share / 5, 0.06)
        variances, axes = np.linalg.eigh(factors @ factors.mT)
        wide = np.linalg.cholesky(axes * np.maximum(variances, 1)[:, None] @ axes.mT)
        reach = np.sqrt(1 + shares @ np.square(means).sum(axis=1) / r)
        shares = np.hstack([(1 - share) * shares, (2 * share / 3 - nominal) * shares])
        shares = np.append(shares, [share / 3, nominal])
        means = np.concatenate([means, means, np.zeros((2, r))])
        factors = np.concatenate([factors, wide, [reach * np.eye(r), np.eye(r)]])
        return type(self)(basis, shares[shares > 0], means[shares > 0], factors[shares > 0])


def fit(
    rng: np.random.Generator, u: Floats, weights: Floats, components: int | None = None
) -> Gaussians:
    """Fit a mixture of so many `components`, or else the one that Akaike's criterion prefers."""
    n, dim = effective_size(weights), u.shape[1]
    weights = weights * (n / weights.sum())
    if components and dim <= _MOST_DIM:
        return _maximise(rng, u, weights, np.eye(dim), components)[0]
    direction = _denoised(weights @ u / n, n)
    if not direction.any():
        best, score = Gaussians.nominal(dim), 0.0
    else:
        basis = direction[None] / np.linalg.norm(direction)
        best, score = _maximise(rng, u, weights, basis, 1)
        score -= np.count_nonzero(direction) + 1
    each, misses = (dim + 1) * (dim + 2) / 2, 0  # parameters of a component
    for k in _SIZES if dim <= _MOST_DIM else ():
        if misses == 3 or (k > 1 and k * each > n):
            break
        mixture, likelihood = _maximise(rng, u, weights, np.eye(dim), k)
        # Akaike's penalty is doubled, because a component that is too narrow costs much variance.
        if (candidate := likelihood - 2 * (k * each - 1)) > score:
            best, score, misses = mixture, candidate, 0
        else:
            misses += 1
    return best


def _denoised(mean: Floats, n: float) -> Floats:
    """Shrink a mean of n points toward 0, since most inputs matter little.

    This is soft thresholding, at the threshold that minimises Stein's risk estimate.
    """
    squares = np.append(0, np.sort(n * mean**2))
    below = np.arange(len(squares))
    risk = np.cumsum(squares) + below[::-1] * squares - 2 * below
    cut = np.sqrt(squares[np.argmin(risk)] / n)
    return np.where(np.abs(mean) > cut * (1 + 1e-9), mean - np.sign(mean) * cut, 0.0)


def _maximise(
    rng: np.random.Generator, u: Floats, weights: Floats, basis: Floats, k: int
) -> tuple[Gaussians, float]:
    """Fit k components by expectation-maximisation.

    Return the mixture, and its log likelihood less that of the inputs' distribution.
    """
    y, r = u @ basis.T, len(basis)
    belongs, likelihood = _clusters(rng, y, weights, k), -np.inf
    for _ in range(_ITERATIONS if k > 1 else 1):
        mass = belongs * weights
        mass = mass[mass.sum(axis=1) > 1e-9]
        counts = mass.sum(axis=1)
        means = mass @ y / counts[:, None]
        offsets = y.T - means[:, :, None]
        # Counting r more points with the inputs' own spread keeps a component from collapsing.
        scatter = (offsets * mass[:, None]) @ offsets.mT + r * np.eye(r)
        factors = np.linalg.cholesky(scatter / (counts + r)[:, None, None])
        mixture = Gaussians(basis, counts / counts.sum(), means, factors)
        parts = mixture.log_parts(y)
        total = _log_sum(parts)
        belongs, before, likelihood = np.exp(parts - total), likelihood, float(weights @ total)
        if likelihood - before < 2e-3 * counts.sum():
            break
    return mixture, likelihood


def _clusters(rng: np.random.Generator, y: Floats, weights: Floats, k: int) -> Floats:
    """Return which of k centres each point is nearest to, as (k, n). They start as in k-means++."""
    distances, odds = np.empty((k, len(y))), weights
    for j in range(k):
        centre = y[np.argmax(odds / rng.standard_exponential(len(y)))]
        distances[j] = np.square(y - centre).sum(axis=1)
        odds = weights * distances[: j + 1].min(axis=0)
    return (distances.argmin(axis=0) == np.arange(k)[:, None]).astype(float)


def _log_sum(parts: Floats) -> Floats:
    top = parts.max(axis=0)
    return top + np.log(np.exp(parts - top).sum(axis=0))
