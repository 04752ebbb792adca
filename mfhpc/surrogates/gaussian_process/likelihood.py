"""Finds the most probable hyperparameters of a Gaussian process, under weak priors."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from mfhpc.arrays import Bools, Floats
from mfhpc.surrogates.gaussian_process.features import (
    TREND_BLOCKS,
    Covariates,
    Features,
    main_direction,
)
from mfhpc.surrogates.gaussian_process.posterior import cholesky, distances, project
from mfhpc.surrogates.gaussian_process.warps import candidate_warps, is_stepped

_EVALUATIONS = 40  # A fit may evaluate the likelihood about so often.
# For the log of each variance: its prior mean and standard deviation, and its bounds.
_PRIORS = [
    *[(-2, 5, -14, 5)] * TREND_BLOCKS,
    (-1, 5, -14, 8),  # the Matern kernel
    *[(-2, 5, -14, 8)] * 2,  # the linear and the quadratic kernel
    (-9, 5, -16, 3),  # the nugget
    *[(-12, 8, -16, 3)] * 2,  # the earlier runs' further noise, and their offset and slopes
]


class Hyperparameters(NamedTuple):
    """The named parts of the vector theta that is optimised."""

    blocks: Floats
    matern: float
    linear: float
    quadratic: float
    nugget: float
    earlier_noise: float
    earlier_trend: float
    scales: Floats
    directions: Floats

    @classmethod
    def unpack(cls, theta: Floats, features: Features) -> "Hyperparameters":
        """theta holds the logs of the variances, the logs of the scales, and the directions."""
        end = len(_PRIORS) + features.width
        positive = np.exp(theta[:end])
        variances, scales = positive[TREND_BLOCKS : len(_PRIORS)], positive[len(_PRIORS) :]
        directions = theta[end:].reshape(len(features.coordinates), -1)
        return cls._make([positive[:TREND_BLOCKS], *variances, scales, directions])


def earlier_gram(points: Covariates, earlier: Bools) -> Floats:
    """Return the covariance of an offset and of slopes by which earlier runs may be wrong."""
    u = points.u * earlier[:, None]
    return np.outer(earlier, earlier) + u @ u.T / u.shape[1]


class Likelihood:
    """The marginal likelihood of the hyperparameters, at the best warp and overall scale."""

    def __init__(self, features: Features, points: Covariates, g: Floats, earlier: Bools) -> None:
        self._features, self._u, self._g, self._earlier = features, points.u, g, earlier
        trend, self._coordinates = features.at(points)
        grams = np.array([*(block @ block.T for block in trend), earlier_gram(points, earlier)])
        self._present = grams.any(axis=(1, 2))
        self._grams = grams[self._present].reshape(-1, len(g) ** 2)
        self._warps, self._y, self._log_jacobians = candidate_warps(g)
        self._log_jacobians[0] += 2  # The identity is kept unless another warp is clearly better.

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """Return the negative log likelihood and its gradient, and set `warp` to the best."""
        (n, width), h = self._coordinates.shape, Hyperparameters.unpack(theta, self._features)
        scaled = project(self._coordinates, h.scales, h.directions)
        inner = scaled @ scaled.T.copy()
        r = distances(scaled, scaled, inner)
        decay = np.exp(-r)
        slope = (1 + r) * decay
        matern = slope + r * r * decay / 3
        of_grams = np.append(h.blocks, h.earlier_trend)
        matrix = (of_grams[self._present] @ self._grams).reshape(n, n) + h.matern * matern + 1
        matrix += (inner * h.quadratic + h.linear) * inner
        matrix.flat[:: n + 1] += h.nugget + h.earlier_noise * self._earlier
        factor = cholesky(matrix)
        whiten = lapack.dtrtri(factor, lower=True)[0]
        inverse = whiten.T @ whiten
        alphas = inverse @ self._y
        sizes = np.einsum("ij,ij->j", alphas, self._y) / n + 1e-12
        misfits = n / 2 * np.log(sizes) - self._log_jacobians
        best = int(np.argmin(misfits))
        self.warp = self._warps[best]._replace(std=self._warps[best].std * math.sqrt(sizes[best]))

        # Each name below is the derivative of the result by that quantity.
        by_matrix = (inverse - np.outer(alphas[:, best], alphas[:, best] / sizes[best])) / 2
        by_gram = np.zeros(len(of_grams))
        by_gram[self._present] = self._grams @ by_matrix.ravel()
        by_inner = by_matrix * inner
        by_kernel = np.vdot(by_matrix, matern), by_inner.sum(), np.vdot(by_inner, inner)
        by_noise = by_matrix.trace(), by_matrix.diagonal() @ self._earlier
        by_variance = np.array([*by_gram[:-1], *by_kernel, *by_noise, by_gram[-1]])
        by_inner = 2 * h.linear * by_matrix + 4 * h.quadratic * by_inner
        by_matrix *= slope
        by_matrix *= 2 / 3 * h.matern
        by_scaled = (by_matrix + by_inner) @ scaled - by_matrix.sum(axis=1)[:, None] * scaled
        gradient = [
            by_variance * np.exp(theta[: len(_PRIORS)]),
            (by_scaled[:, :width] * scaled[:, :width]).sum(axis=0),
            (self._coordinates[:, : len(h.directions)].T @ by_scaled[:, width:]).ravel(),
        ]
        return misfits[best] + np.log(factor.diagonal()).sum(), np.concatenate(gradient)

    def maximise(self, rank: int, start: Floats | None) -> tuple[float, Floats]:
        """Return the least negative log posterior with `rank` learnt directions, and its theta.

        The search begins at `start` if that has the right size.
        """
        (n, dim), width = self._u.shape, self._features.width
        scale, entry = (-0.3 - math.log(width) / 2, 1.5, -7, 2.5), (0, 0.5 / math.sqrt(dim), -3, 3)
        mean, std, lower, upper = np.array([*_PRIORS, *[scale] * width, *[entry] * dim * rank]).T
        nugget = len(_PRIORS) - 3
        if is_stepped(self._g):  # Only a nugget can absorb steps.
            lower[nugget] = -3
        warm = start is not None and len(start) == len(mean)
        theta = start.copy() if start is not None and warm else self._cold_start(mean, rank)
        if self._earlier.any():  # From near 0, their variances could not grow in so few steps.
            theta[nugget + 1 : nugget + 3] = np.maximum(theta[nugget + 1 : nugget + 3], -7)
        unit = np.minimum(std, 1.0)  # The optimiser works best on variables of like size.

        def cost(scaled: Floats) -> tuple[float, Floats]:
            value, gradient = self(scaled * unit)
            off = (scaled * unit - mean) / std
            return (value + off @ off / 2) / n, (gradient + off / std) * unit / n

        evaluations = _EVALUATIONS * (3 if rank else 1) // (2 if warm else 1)
        best = optimize.minimize(
            cost,
            np.clip(theta, lower, upper) / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(lower / unit, upper / unit),
            options={"maxfun": evaluations, "gtol": 3e-4, "ftol": 1e-5},
        )
        return best.fun * n, best.x * unit

    def _cold_start(self, mean: Floats, rank: int) -> Floats:
        """Return the prior mean, but with directions a little way off 0, which is a saddle."""
        if not rank:
            return mean.copy()
        dim = self._u.shape[1]
        directions = np.sin(np.outer(np.arange(1, dim + 1), np.arange(1, rank + 1)) ** 2)
        directions /= 10 * math.sqrt(dim)
        directions[:, 0] = main_direction(self._u, self._g) / 4
        return np.append(mean[: -dim * rank], directions)
