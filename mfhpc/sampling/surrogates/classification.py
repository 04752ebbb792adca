"""Fits a Gaussian process to a yes or no, such as whether a run crashed.

A probit model, by expectation propagation: Rasmussen and Williams, "Gaussian processes for machine
learning", section 3.6. Each label becomes an observation with a noise of its own, so that the
result is an ordinary process. It is negative where the label is likely.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special
from scipy.linalg import lapack

from mfhpc.arrays import Bools, Floats
from mfhpc.sampling.surrogates.features import Features, Points
from mfhpc.sampling.surrogates.gp import GaussianProcess, Kernel, cholesky

# The variances of the linear and of the curved parts, against a noise of 1: from labels that fall
# at random, to a flat or a curved boundary that is sharp.
_SHAPES = ((0, 0), (3, 1), (100, 0), (100, 30), (1e4, 3), (3e3, 1e3))
_SHAPE_PENALTY = 2.0  # in the log likelihood, for any boundary at all
_FIRST_SHARP = 4
_FEW, _FARTHEST = 3, 0.2  # labels, and the share of all runs that they lie among
_SWEEPS = 20
_DAMPING = 0.6
_LEAST_PRECISION = 1e-9


class Classification(NamedTuple):
    features: Features
    shape: int  # of _SHAPES; 0 means that the label has no boundary
    y: Floats
    noise: Floats

    @classmethod
    def restore(cls, record: Any) -> Self:
        return cls(Features.restore(record[0]), *record[1:])

    @property
    def has_boundary(self) -> bool:
        return self.shape > 0

    def process(self, points: Points) -> GaussianProcess:
        kernel = _kernel(self.features, self.shape)
        return GaussianProcess(kernel, points, self.y, np.diag(self.noise), 1.0)


def _kernel(features: Features, shape: int) -> Kernel:
    linear, curved = _SHAPES[shape]
    inputs, width = len(features.coordinates), features.width
    variances = np.array(
        [linear, 0, linear, curved, curved, curved, 0, curved, 0, 0, 4 + 3 * linear], float
    )
    return Kernel(features, variances, np.full(width, 1 / math.sqrt(width)), np.empty((inputs, 0)))


def fit(points: Points, labelled: Bools, known: Floats, shape: int | None = None) -> Classification:
    """With that shape, or else the one that best predicts each label from the others."""
    signs = np.where(labelled, -1.0, 1.0)
    features, scored = Features.of(points, signs, known), []
    # A few labels cannot be predicted from the others. If they are the farthest out, that
    # is likelier to be their cause than chance is.
    radii = np.linalg.norm(points.u, axis=1)
    farthest = labelled.sum() <= _FEW and np.mean(radii >= radii[labelled].min()) < _FARTHEST
    least = _FIRST_SHARP if farthest else 0
    for candidate in range(least, len(_SHAPES)) if shape is None or shape < least else [shape]:
        kernel = _kernel(features, candidate)
        described = kernel.describe(points)
        score, y, noise = _propagate(kernel.between(described, described), signs)
        score -= _SHAPE_PENALTY * (candidate > 0)
        scored.append((score, Classification(features, candidate, y, noise)))
    return max(scored, key=lambda pair: pair[0])[1]


def _propagate(prior: Floats, signs: Floats) -> tuple[float, Floats, Floats]:
    """The leave-one-out log likelihood, and the observations and noises that stand for labels."""
    n = len(signs)
    precision = np.full(n, 4 / (n * (1 + prior.diagonal().mean())))
    shift = precision * signs
    for _ in range(_SWEEPS):
        y, noise = shift / precision, 1 / precision
        whiten = lapack.dtrtri(cholesky(prior + np.diag(noise)), lower=True)[0]
        inverse = np.einsum("ij,ij->j", whiten, whiten)
        # The cavity: the process at each point, from all other labels.
        mean = y - whiten.T @ (whiten @ y) / inverse
        variance = np.maximum(1 / inverse - noise, 1e-6)
        z = signs * mean / np.sqrt(1 + variance)
        ratio = np.exp(-z * z / 2 - special.log_ndtr(z)) / math.sqrt(2 * math.pi)
        slope = signs * ratio / np.sqrt(1 + variance)
        curvature = np.clip(ratio * (z + ratio), 0, 1) / (1 + variance)
        wanted = np.maximum(curvature / (1 - variance * curvature), _LEAST_PRECISION)
        shift += _DAMPING * (slope * (1 + variance * wanted) + mean * wanted - shift)
        precision += _DAMPING * (wanted - precision)
    return float(special.log_ndtr(z).sum()), shift / precision, 1 / precision
