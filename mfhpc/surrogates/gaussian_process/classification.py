"""Fits a Gaussian process to a yes or no, such as whether a run crashed.

This is a probit model, fitted by expectation propagation as in Rasmussen and Williams' section 3.6.
Each label becomes an observation with a noise of its own, so that the result is an ordinary
process. It is negative where the label is likely.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special
from scipy.linalg import lapack

from mfhpc.arrays import Bools, Floats
from mfhpc.surrogates.gaussian_process.features import Covariates, Features
from mfhpc.surrogates.gaussian_process.posterior import Covariance, Posterior, cholesky

# The priors to choose from, as the variances of a linear and of a curved part against a noise of 1.
# They go from labels that fall at random to a sharp boundary, which is flat or curved.
_PRIORS = ((0, 0), (3, 1), (100, 0), (100, 30), (1e4, 3), (3e3, 1e3))
_SWEEPS, _DAMPING = 20, 0.6  # of expectation propagation


class Classification(NamedTuple):
    """A classifier, as the observations and noises that stand for its labels."""

    features: Features
    prior: int  # a place in _PRIORS
    y: Floats
    noise: Floats

    @classmethod
    def restore(cls, record: Any) -> Self:
        return cls(Features.restore(record[0]), *record[1:])

    def posterior(self, points: Covariates) -> Posterior:
        covariance = _covariance(self.features, self.prior)
        return Posterior(covariance, points, self.y, np.diag(self.noise), 1.0)


def _covariance(features: Features, prior: int) -> Covariance:
    (linear, curved), width = _PRIORS[prior], features.width
    blocks = np.array([linear, 0, linear, curved, curved, 0], float)
    scales, directions = np.full(width, width**-0.5), np.empty((len(features.coordinates), 0))
    return Covariance(features, blocks, 4 + 3 * linear, curved, 0, 0, scales, directions)


def fit_classifier(
    points: Covariates, labelled: Bools, features: Features, prior: int | None = None
) -> Classification:
    """Fit with the given prior, or else with the one that best predicts each label left out."""
    signs, least, scored = np.where(labelled, -1.0, 1.0), least_prior(points.u, labelled), []
    for candidate in range(least, len(_PRIORS)) if prior is None or prior < least else [prior]:
        covariance = _covariance(features, candidate)
        embedded = covariance.embed(points)
        score, y, noise = _propagate(covariance.between(embedded, embedded), signs)
        score -= 2 * (candidate > 0)  # A boundary has to be clearly likelier than chance.
        scored.append((score, Classification(features, candidate, y, noise)))
    return max(scored, key=lambda pair: pair[0])[1]


def least_prior(u: Floats, labelled: Bools) -> int:
    """Demand a sharp boundary if only a few runs have the label, and those lie farthest out.

    So few cannot be predicted from the others, but their distance is a likelier cause than chance.
    """
    radii = np.linalg.norm(u, axis=1)
    farthest = labelled.sum() <= 3 and np.mean(radii >= radii[labelled].min()) < 0.2
    return len(_PRIORS) - 2 if farthest else 0


def _propagate(covariance: Floats, signs: Floats) -> tuple[float, Floats, Floats]:
    """Return the leave-one-out log likelihood, and an observation and a noise for each label."""
    n = len(signs)
    precision = np.full(n, 4 / (n * (1 + covariance.diagonal().mean())))
    shift = precision * signs
    for _ in range(_SWEEPS):
        y, noise = shift / precision, 1 / precision
        whiten = lapack.dtrtri(cholesky(covariance + np.diag(noise)), lower=True)[0]
        inverse = np.einsum("ij,ij->j", whiten, whiten)
        # This is the cavity distribution: the process at each point, given all other labels.
        mean = y - whiten.T @ (whiten @ y) / inverse
        variance = np.maximum(1 / inverse - noise, 1e-6)
        z = signs * mean / np.sqrt(1 + variance)
        ratio = np.exp(-z * z / 2 - special.log_ndtr(z)) / math.sqrt(2 * math.pi)
        slope = signs * ratio / np.sqrt(1 + variance)
        curvature = np.clip(ratio * (z + ratio), 0, 1) / (1 + variance)
        wanted = np.maximum(curvature / (1 - variance * curvature), 1e-9)
        shift += _DAMPING * (slope * (1 + variance * wanted) + mean * wanted - shift)
        precision += _DAMPING * (wanted - precision)
    return float(special.log_ndtr(z).sum()), shift / precision, 1 / precision
