"""Kernel densities and their mixtures. Each knows its ratio to the standard normal density."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special
from scipy.sparse.linalg import lsqr

from mfhpc.arrays import Bools, Floats
from mfhpc.sampling.estimate import effective_size

MOST_DIRECTIONS, _MOST_COMPARED = 10, 200
_KERNELS = 128
_BROAD = 4  # One kernel in so many has unit width, which keeps the weights' tails light.


class Kde(NamedTuple):
    """A Gaussian kernel density in the few directions that matter, and normal in all others.

    In many dimensions a plain kernel density is a few spikes, and useless as a proposal.
    """

    basis: Floats  # (dim, r), orthonormal
    centres: Floats  # (kernel, r)
    widths: Floats  # (r,)
    spread: float  # the standard deviation in the other directions

    @classmethod
    def widened(cls, dim: int, spread: float) -> Self:
        """Return the inputs' own density with a larger standard deviation."""
        return cls(np.zeros((dim, 0)), np.zeros((1, 0)), np.zeros(0), spread)

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        u: Floats,
        weights: Floats,
        half: Bools,
        known: Floats | None = None,
    ) -> Self:
        """Fit to weighted points. `known` are directions to try first, as columns.

        `half` marks points that are independent of the rest. They choose the directions and the
        rest place the kernels, so that noise in a direction cannot pass for a shift.
        """
        if not (weights[half].any() and weights[~half].any()):
            return cls.along(rng, u, weights, u[:0].T)
        basis = _directions(u[half], weights[half], u[:0].T if known is None else known)
        return cls.along(rng, u[~half], weights[~half], basis)

    @classmethod
    def along(cls, rng: np.random.Generator, u: Floats, weights: Floats, basis: Floats) -> Self:
        """Fit to weighted points, in those columns of `basis` along which they stand out."""
        basis, dim, spread = basis[:, _is_informative(u @ basis, weights)], u.shape[1], 1.0
        weights = weights / weights.sum()
        points, rank, size = u @ basis, basis.shape[1], effective_size(weights)
        if rank < dim:
            rest = (u * u).sum(axis=1) - (points * points).sum(axis=1)
            spread = math.sqrt(max(weights @ rest / (dim - rank), 0.8))
        std = np.sqrt(weights @ (points - weights @ points) ** 2 + 1 / size)
        silverman = (4 / ((rank + 2) * min(size, _KERNELS))) ** (1 / (rank + 4))
        marks = (rng.random() + np.arange(_KERNELS)) / _KERNELS
        centres = points[np.minimum(np.searchsorted(np.cumsum(weights), marks), len(u) - 1)]
        # In this order, neighbouring Sobol points go to neighbouring kernels.
        centres = centres[np.argsort(centres[:, :1].sum(axis=1))]
        return cls(basis, centres, np.clip(silverman * std, 0.15, 1.0), spread)

    def _kernel_widths(self) -> Floats:
        broad = np.arange(len(self.centres)) % _BROAD == 0
        return np.where(broad[:, None], 1.0, self.widths)

    def transform(self, rng: np.random.Generator, cube: Floats) -> Floats:
        """Turn uniform points into points of this density.

        The first column picks a kernel, and any others give offsets from it. The rest is random.
        """
        u = rng.standard_normal((len(cube), len(self.basis)))
        kernel, along = (cube[:, 0] * len(self.centres)).astype(int), u @ self.basis
        offsets, given = along.copy(), min(cube.shape[1] - 1, along.shape[1])
        offsets[:, :given] = special.ndtri(cube[:, 1 : given + 1])
        points = self.centres[kernel] + self._kernel_widths()[kernel] * offsets
        u *= self.spread
        u += (points - self.spread * along) @ self.basis.T
        return u

    def log_ratio(self, u: Floats, squares: Floats | None = None) -> Floats:
        """Return the log of this density over the standard normal one. `squares` are |u|^2."""
        points, (dim, rank) = u @ self.basis, self.basis.shape
        along = np.einsum("ij,ij->i", points, points)
        rest = (np.einsum("ij,ij->i", u, u) if squares is None else squares) - along
        ratio = (along + rest * (1 - self.spread**-2)) / 2 - (dim - rank) * math.log(self.spread)
        if not rank:
            return ratio
        widths = self._kernel_widths()
        coefficients = np.hstack([-0.5 / widths**2, self.centres / widths**2]).T
        offsets = -(0.5 * (self.centres / widths) ** 2 + np.log(widths)).sum(axis=1)
        # Single precision is three times as fast, and no kernel's log is far above 0.
        powers = np.hstack([points * points, points, np.ones((len(u), 1))]).astype(np.float32)
        coefficients = np.vstack([coefficients, offsets]).astype(np.float32)
        mean = np.full(len(offsets), 1 / len(offsets), np.float32)
        for rows in (slice(start, start + 512) for start in range(0, len(u), 512)):
            logs = powers[rows] @ coefficients
            ratio[rows] += np.log(np.exp(np.maximum(logs, -80, out=logs), out=logs) @ mean)
        return ratio


def _directions(u: Floats, weights: Floats, known: Floats) -> Floats:
    """Find the mean's direction, and those whose variance sampling noise cannot explain."""
    weights, size = weights / weights.sum(), effective_size(weights)
    mean = weights @ u
    # Among very many inputs, only those that look least like a standard normal one are compared.
    inputs = np.sort(np.argsort(-np.abs(weights @ u**2 - 1))[:_MOST_COMPARED])
    centred = u[:, inputs] - mean[inputs]
    variances, axes = np.linalg.eigh(centred.T * weights @ centred)
    noise = math.sqrt(u.shape[1] / size)  # The edges below are those of Marchenko and Pastur.
    odd = (variances > (1 + noise) ** 2) | (variances < max(1 - noise, 0) ** 2 * 0.8 - 1e-9)
    oddness = variances - np.log(np.maximum(variances, 1e-3))
    order = [i for i in np.argsort(-oddness) if odd[i]][: min(MOST_DIRECTIONS, len(mean)) - 1]
    candidates = np.zeros((len(mean), len(order)))
    candidates[inputs] = axes[:, order]
    return np.linalg.qr(np.column_stack([known, candidates, mean]))[0]


def slopes(u: Floats, values: Floats) -> Floats:
    """Find the unit direction in which the rank of each column of `values` rises, as columns."""
    if not len(u):
        return u[:0].T
    ranks = np.argsort(np.argsort(values, axis=0), axis=0) - (len(u) - 1) / 2
    centred = u - u.mean(axis=0)
    found = np.array([lsqr(centred, column, iter_lim=12)[0] for column in ranks.T]).T
    return found / (np.linalg.norm(found, axis=0) + 1e-300)


def active_subspace(function: Callable[[Floats], Floats], u: Floats) -> Floats:
    """Find the directions that a function's gradients at these points span, as columns."""
    steps = np.vstack([np.zeros(u.shape[1]), 0.1 * np.eye(u.shape[1])])
    values = function((u[:, None] + steps).reshape(-1, u.shape[1])).reshape(len(u), -1)
    gradients = values[:, 1:] - values[:, :1]
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300
    _, sizes, axes = np.linalg.svd(gradients, full_matrices=False)
    # A direction needs half of one point's gradient, and more if the gradients point every way.
    scattered = np.square(sizes[MOST_DIRECTIONS:]).sum() / len(u)
    return axes[sizes**2 > 0.5 + 20 * scattered][:MOST_DIRECTIONS].T


def _is_informative(points: Floats, weights: Floats) -> Bools:
    """Mark the coordinates that clearly differ from a standard normal variable."""
    mean = np.average(points, axis=0, weights=weights)
    variance = np.average((points - mean) ** 2, axis=0, weights=weights) + 1e-3
    divergence = (mean**2 + variance - 1 - np.log(variance)) / 2
    return divergence > 0.03 + 4 / effective_size(weights)


class Mixture:
    """Kernel densities, each with its share."""

    def __init__(self, parts: Sequence[tuple[float, Kde]]) -> None:
        shares, self._kdes = zip(*parts, strict=True)
        self._shares = np.array(shares) / sum(shares)

    def parts(self, total: float) -> list[tuple[float, Kde]]:
        """Return its parts, with shares that sum to `total`."""
        return list(zip(total * self._shares, self._kdes, strict=True))

    def joined(self, parts: Sequence[tuple[float, Kde]]) -> Self:
        """Add further parts. Its own make up what their shares leave of 1."""
        return type(self)([*self.parts(1 - sum(share for share, _ in parts)), *parts])

    def sample(self, rng: np.random.Generator, n: int) -> Floats:
        return self._transform(rng, rng.random((n, 1)))

    def sobol_sample(self, rng: np.random.Generator, n: int) -> Floats:
        """Draw scrambled Sobol points, which give a sum less variance. n is a power of 2."""
        from scipy.stats import qmc  # It is slow to import.

        dim = 1 + max(kde.basis.shape[1] for kde in self._kdes)
        return self._transform(rng, qmc.Sobol(dim, seed=rng).random(n) + 2**-31)

    def _transform(self, rng: np.random.Generator, cube: Floats) -> Floats:
        starts = np.cumsum(self._shares) - self._shares
        which = np.searchsorted(starts, cube[:, 0], "right") - 1
        cube[:, 0] = (cube[:, 0] - starts[which]) / self._shares[which] % 1
        u = np.empty((len(cube), len(self._kdes[0].basis)))
        for i in np.unique(which):
            u[which == i] = self._kdes[i].transform(rng, cube[which == i])
        return u

    def log_ratio(self, u: Floats) -> Floats:
        """Return the log of this density over the standard normal one."""
        squares = np.einsum("ij,ij->i", u, u)
        logs = np.array([kde.log_ratio(u, squares) for kde in self._kdes])
        top = logs.max(axis=0)
        return top + np.log(self._shares @ np.exp(logs - top))


def fit_to_logs(rng: np.random.Generator, u: Floats, log_weights: Floats, known: Floats) -> Kde:
    """Fit to points with very unequal weights, and choose the kernels' width on held-out ones.

    The largest weights are cut level, so that a sample which barely reaches its target moves on.
    """
    level = max(1, min(len(u) // 8, max(40, u.shape[1])))
    top = np.partition(log_weights, -level)[-level]
    kept = np.flatnonzero(log_weights > top - 12)
    u, weights = u[kept], np.exp(np.minimum(log_weights[kept] - top, 0))
    held = np.arange(len(u)) % 5 == 4
    kde = Kde.fit(rng, u[~held], weights[~held], np.arange((~held).sum()) % 2 == 0, known)
    return best_width(kde, u[held], weights[held])


def best_width(kde: Kde, u: Floats, weights: Floats) -> Kde:
    """Narrow the kernels if these points are then likelier. Silverman's rule is for one mode."""
    if effective_size(weights) < 15:
        return kde
    choices = [kde._replace(widths=np.maximum(kde.widths * 0.6**k, 0.12)) for k in range(4)]
    return max(choices, key=lambda choice: weights @ choice.log_ratio(u))
