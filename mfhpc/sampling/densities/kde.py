"""Proposal densities in standard normal space. Each knows its ratio to the inputs' density."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special
from scipy.sparse.linalg import lsqr

from mfhpc.arrays import Bools, Floats
from mfhpc.sampling.estimate import effective_size

FULL_DIM = 6  # up to here, a kernel density in the whole space is good enough
_MOST_DIRECTIONS = 10
_CENTRES = 128
_BROAD = 4  # one kernel in so many has unit width, which keeps the weights' tails light
_CHUNK = 512


class Kde(NamedTuple):
    """A Gaussian kernel density in the few directions that matter, and normal in all others.

    In many dimensions a plain kernel density is a few spikes, and useless as a proposal.
    """

    basis: Floats  # (dim, r), orthonormal
    centres: Floats  # (m, r)
    widths: Floats  # (r,)
    spread: float  # the standard deviation in the other directions

    @classmethod
    def widened(cls, dim: int, spread: float) -> Self:
        """The inputs' own density, with a larger standard deviation."""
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
        """`half` marks points that are independent of the rest.

        They choose the directions and the rest place the kernels, so noise in a direction
        cannot pass for a shift. `known` are further directions to try first.
        """
        dim = u.shape[1]
        basis: Floats = np.eye(dim, dim if dim <= FULL_DIM else 0)
        spread = 1.0
        if dim > FULL_DIM and weights[half].any() and weights[~half].any():
            basis = _directions(u[half], weights[half], basis if known is None else known)
            u, weights = u[~half], weights[~half]
            basis = basis[:, _tells(u @ basis, weights)]
        weights = weights / weights.sum()
        points, rank, size = u @ basis, basis.shape[1], effective_size(weights)
        if rank < dim:
            rest = (u * u).sum(axis=1) - (points * points).sum(axis=1)
            spread = math.sqrt(max(weights @ rest / (dim - rank), 0.8))
        std = np.sqrt(weights @ (points - weights @ points) ** 2 + 1 / size)
        silverman = (4 / ((rank + 2) * min(size, _CENTRES))) ** (1 / (rank + 4))
        marks = (rng.random() + np.arange(_CENTRES)) / _CENTRES
        chosen = np.minimum(np.searchsorted(np.cumsum(weights), marks), len(u) - 1)
        centres = points[chosen]
        centres = centres[np.argsort(centres[:, :1].sum(axis=1))]
        return cls(basis, centres, np.clip(silverman * std, 0.15, 1.0), spread)

    def _kernel_widths(self) -> Floats:
        broad = np.arange(len(self.centres)) % _BROAD == 0
        return np.where(broad[:, None], 1.0, self.widths)

    def sample(self, rng: np.random.Generator, n: int) -> Floats:
        return self.transform(rng, rng.random((n, 1)))

    def transform(self, rng: np.random.Generator, cube: Floats) -> Floats:
        noise = rng.standard_normal((len(cube), len(self.basis)))
        kernel = (cube[:, 0] * len(self.centres)).astype(int)
        along = noise @ self.basis
        offsets, given = along.copy(), min(cube.shape[1] - 1, along.shape[1])
        offsets[:, :given] = special.ndtri(cube[:, 1 : given + 1])
        points = self.centres[kernel] + self._kernel_widths()[kernel] * offsets
        noise *= self.spread
        noise += (points - self.spread * along) @ self.basis.T
        return noise

    def log_ratio(self, u: Floats) -> Floats:
        """log(this density / the standard normal density)"""
        points, (dim, rank) = u @ self.basis, self.basis.shape
        along = np.einsum("ij,ij->i", points, points)
        rest = np.einsum("ij,ij->i", u, u) - along
        ratio = (along + rest * (1 - self.spread**-2)) / 2 - (dim - rank) * math.log(self.spread)
        if not rank:
            return ratio
        widths = self._kernel_widths()
        coefficients = np.hstack([-0.5 / widths**2, self.centres / widths**2]).T
        offsets = -(0.5 * (self.centres / widths) ** 2 + np.log(widths)).sum(axis=1)
        # In single precision, which is three times as fast. No kernel's log is far above 0.
        powers = np.hstack([points * points, points, np.ones((len(u), 1))]).astype(np.float32)
        coefficients = np.vstack([coefficients, offsets]).astype(np.float32)
        mean = np.full(len(offsets), 1 / len(offsets), np.float32)
        for start in range(0, len(u), _CHUNK):
            logs = np.maximum(powers[start : start + _CHUNK] @ coefficients, -80)
            ratio[start : start + _CHUNK] += np.log(np.exp(logs, out=logs) @ mean)
        return ratio


def _directions(u: Floats, weights: Floats, known: Floats) -> Floats:
    """The mean's direction, and those whose variance sampling noise cannot explain."""
    weights, dim, size = weights / weights.sum(), u.shape[1], effective_size(weights)
    mean = weights @ u
    candidates = [mean]
    if dim <= 200:
        variances, axes = np.linalg.eigh((u - mean).T * weights @ (u - mean))
        noise = math.sqrt(dim / size)  # the edges are those of Marchenko and Pastur
        odd = (variances > (1 + noise) ** 2) | (variances < max(1 - noise, 0) ** 2 * 0.8 - 1e-9)
        oddness = variances - np.log(np.maximum(variances, 1e-3))
        order = [i for i in np.argsort(-oddness) if odd[i]][: min(_MOST_DIRECTIONS, dim) - 1]
        candidates = [*axes.T[order], mean]
    return np.linalg.qr(np.array([*known.T, *candidates]).T)[0]


def slopes(u: Floats, values: Floats) -> Floats:
    """(dim, column of `values`): the unit direction in which its rank rises, by least squares."""
    ranks = np.argsort(np.argsort(values, axis=0), axis=0) - (len(u) - 1) / 2
    centred = u - u.mean(axis=0)
    found = np.array([lsqr(centred, column, iter_lim=12)[0] for column in ranks.T])
    found = found.reshape(-1, u.shape[1]).T
    return found / (np.linalg.norm(found, axis=0) + 1e-300)


def _tells(points: Floats, weights: Floats) -> Bools:
    """Which coordinates clearly differ from a standard normal variable."""
    mean = np.average(points, axis=0, weights=weights)
    variance = np.average((points - mean) ** 2, axis=0, weights=weights) + 1e-3
    divergence = (mean**2 + variance - 1 - np.log(variance)) / 2
    return divergence > 0.03 + 4 / effective_size(weights)


class Mixture:
    def __init__(self, parts: Sequence[tuple[float, Kde]]) -> None:
        shares, self._parts = zip(*parts, strict=True)
        self._shares = np.array(shares) / sum(shares)

    def joined(self, parts: Sequence[tuple[float, Kde]]) -> Self:
        """With further parts. Its own make up what their shares leave of 1."""
        rest = 1 - sum(share for share, _ in parts)
        return type(self)([*zip(rest * self._shares, self._parts, strict=True), *parts])

    def sample(self, rng: np.random.Generator, n: int) -> Floats:
        counts = rng.multinomial(n, self._shares)
        u = np.concatenate([p.sample(rng, k) for p, k in zip(self._parts, counts, strict=True)])
        return u[rng.permutation(n)]

    def sample_evenly(self, rng: np.random.Generator, n: int) -> Floats:
        from scipy.stats import qmc

        cube = qmc.Sobol(1 + max(p.basis.shape[1] for p in self._parts), seed=rng).random(n) + 2**-31
        starts = np.cumsum(self._shares) - self._shares
        which = np.searchsorted(starts, cube[:, 0]) - 1
        cube[:, 0] = (cube[:, 0] - starts[which]) / self._shares[which] % 1
        return np.concatenate([p.transform(rng, cube[which == i]) for i, p in enumerate(self._parts)])

    def log_ratio(self, u: Floats) -> Floats:
        logs = np.array([part.log_ratio(u) for part in self._parts])
        top = logs.max(axis=0)
        return top + np.log(self._shares @ np.exp(logs - top))


def defensive(dim: int, share: float) -> list[tuple[float, Kde]]:
    """The inputs' density, which bounds all weights, and wider ones that reach the far tails."""
    reach = min(1.0, math.sqrt(6 / dim))
    spreads = {1.0: 0.25, 1 + 0.7 * reach: 0.35, 1 + 1.6 * reach: 0.4}
    return [(share * part, Kde.widened(dim, spread)) for spread, part in spreads.items()]


def fit_to_logs(rng: np.random.Generator, u: Floats, log_weights: Floats, known: Floats) -> Kde:
    """Cutting the largest weights level makes a sample that barely reaches its target move on."""
    level = max(1, min(len(u) // 8, max(40, u.shape[1])))
    top = np.partition(log_weights, -level)[-level]
    kept = np.flatnonzero(log_weights > top - 12)
    weights = np.exp(np.minimum(log_weights[kept] - top, 0))
    u, held = u[kept], np.arange(len(kept)) % 5 == 4
    kde = Kde.fit(rng, u[~held], weights[~held], np.arange((~held).sum()) % 2 == 0, known)
    if effective_size(weights[held]) < 15:
        return kde
    # Silverman's rule is for one mode. With several, held-out points call for narrower kernels.
    tested = np.flatnonzero(held)[:400]
    choices = [kde._replace(widths=np.maximum(kde.widths * f, 0.12)) for f in (1, 0.6, 0.36, 0.22)]
    return max(choices, key=lambda choice: weights[tested] @ choice.log_ratio(u[tested]))
