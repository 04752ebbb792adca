"""Limit states in standard normal variables. Their probabilities come from quadrature."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from mfhpc.arrays import Floats
from mfhpc.problems.base import Problem, kit_function, standard_normals
from mfhpc.study.model import Model

_ROOT_2 = math.sqrt(2)


def _model(function: Callable[..., Floats], cost: float = 1.0) -> Model:
    return Model(function, cost=cost, vectorized=True)


def quadratic(bias: float = 1.0, noise: float = 1.0, lf_cost: float = 0.001) -> Problem:
    """Example 1 of the CVIS paper. LF is HF plus a bias and a fixed, smooth random field."""
    low = partial(kit_function("quadratic", "models.py:low"), bias=bias, noise=noise)
    models = {"hf": _model(kit_function("quadratic", "models.py:high")), "lf": _model(low, lf_cost)}
    return Problem(f"quadratic({bias:g}, {noise:g})", standard_normals(2), models, 4.31778e-3)


def _branches(x: Floats, kept: tuple[int, ...] = (0, 1, 2, 3)) -> Floats:
    along, across = (x[:, 0] + x[:, 1]) / _ROOT_2, x[:, 0] - x[:, 1]
    bowl, side = 3 + 0.1 * across**2, 7 / _ROOT_2
    return np.array([bowl - along, bowl + along, side + across, side - across])[list(kept)].min(0)


def four_branch(lf_cost: float = 0.001) -> Problem:
    """A series system with four separate failure regions. LF lacks the second."""
    models = {"hf": _model(_branches), "lf": _model(partial(_branches, kept=(0, 2, 3)), lf_cost)}
    return Problem("four-branch", standard_normals(2), models, 2.222795e-3)


def _parabola(x: Floats) -> Floats:
    return 2.5 - (x[:, 0] + x[:, 1]) / _ROOT_2 + 0.1 * (x[:, 0] - x[:, 1]) ** 2


def parabola() -> Problem:
    return Problem("parabola", standard_normals(2), {"hf": _model(_parabola)}, 4.207306e-3)


def _plane(x: Floats, index: float) -> Floats:
    return index * math.sqrt(x.shape[1]) - x.sum(axis=1)


def plane(dim: int = 10, index: float = 5.0) -> Problem:
    """A linear limit state at the reliability index `index`."""
    models = {"hf": _model(partial(_plane, index=index))}
    return Problem(f"plane-{dim}", standard_normals(dim), models, float(special.ndtr(-index)))


def _hyperbola(x: Floats) -> Floats:
    return 12.5 - np.abs(x[:, 0] * x[:, 1])


def hyperbola() -> Problem:
    """Four separate failure regions, far out."""
    return Problem("hyperbola", standard_normals(2), {"hf": _model(_hyperbola)}, 8.035086e-7)
