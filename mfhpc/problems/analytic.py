"""Limit states in standard normal variables. Their probabilities come from quadrature."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import integrate, special

from mfhpc.arrays import Floats
from mfhpc.problems.base import Problem, kit_function, standard_normals, vectorised

_ROOT_2 = math.sqrt(2)


def quadratic(bias: float = 1.0, noise: float = 1.0, lf_cost: float = 0.001) -> Problem:
    """Build example 1 of the CVIS paper. LF is HF plus a bias and a fixed, smooth random field."""
    low = partial(kit_function("quadratic", "models.py:low"), bias=bias, noise=noise)
    models = {
        "hf": vectorised(kit_function("quadratic", "models.py:high")),
        "lf": vectorised(low, lf_cost),
    }
    return Problem(f"quadratic({bias:g}, {noise:g})", standard_normals(2), models, 4.31778e-3)


def _branches(x: Floats, kept: tuple[int, ...] = (0, 1, 2, 3)) -> Floats:
    along, across = (x[:, 0] + x[:, 1]) / _ROOT_2, x[:, 0] - x[:, 1]
    bowl, side = 3 + 0.1 * across**2, 7 / _ROOT_2
    return np.array([bowl - along, bowl + along, side + across, side - across])[list(kept)].min(0)


def four_branch(lf_cost: float = 0.001) -> Problem:
    """Build a series system with four separate failure regions. LF lacks the second."""
    models = {
        "hf": vectorised(_branches),
        "lf": vectorised(partial(_branches, kept=(0, 2, 3)), lf_cost),
    }
    return Problem("four-branch", standard_normals(2), models, 2.222795e-3)


def _parabola(x: Floats) -> Floats:
    return 2.5 - (x[:, 0] + x[:, 1]) / _ROOT_2 + 0.1 * (x[:, 0] - x[:, 1]) ** 2


def parabola() -> Problem:
    return Problem("parabola", standard_normals(2), {"hf": vectorised(_parabola)}, 4.207306e-3)


def _plane(x: Floats, index: float) -> Floats:
    return index * math.sqrt(x.shape[1]) - x.sum(axis=1)


def plane(dim: int = 10, index: float = 5.0) -> Problem:
    """Build a linear limit state at the reliability index `index`."""
    models = {"hf": vectorised(partial(_plane, index=index))}
    return Problem(f"plane-{dim}", standard_normals(dim), models, float(special.ndtr(-index)))


def _hyperbola(x: Floats) -> Floats:
    return 12.5 - np.abs(x[:, 0] * x[:, 1])


def hyperbola() -> Problem:
    """Build a problem with four separate failure regions, far from the origin."""
    return Problem("hyperbola", standard_normals(2), {"hf": vectorised(_hyperbola)}, 8.035086e-7)


def _scaled_sum(x: Floats, index: float, scale: float) -> Floats:
    return index - scale * x.sum(axis=1) / _ROOT_2


def linear(probability: float = 0.1) -> Problem:
    """Build the linear problem of Kang's Eqs. 42 to 44.

    The failure indicators of g2 and g3 correlate with HF's at 0.85 and 0.65.

    The paper does not print its coefficients. Its weights alpha imply failure regions that
    contain HF's, which is the case a = -b, and then the correlations fix b.
    """
    index = -float(special.ndtri(probability))
    models = {"hf": vectorised(partial(_scaled_sum, index=index, scale=1.0))}
    for name, rho, cost in (("g2", 0.85, 0.02), ("g3", 0.65, 0.001)):
        odds = probability / (1 - probability) / rho**2
        scale = -index / float(special.ndtri(odds / (1 + odds)))
        models[name] = vectorised(partial(_scaled_sum, index=index, scale=scale), cost)
    return Problem(f"linear({probability:g})", standard_normals(2), models, probability)


def _circle(x: Floats, radius: float) -> Floats:
    return radius - np.hypot(x[:, 0], x[:, 1])


def _polygon(x: Floats, radius: float, order: int) -> Floats:
    """The signed distance to a regular polygon of 4 * order sides, inscribed in the circle."""
    half = math.pi / (4 * order)
    length = np.hypot(x[:, 0], x[:, 1])
    angle = np.abs(np.arctan2(x[:, 1], x[:, 0]) % (2 * half) - half)  # from the nearest normal
    inward = radius * math.cos(half) - length * np.cos(angle)
    past_corner = np.maximum(length * np.sin(angle) - radius * math.sin(half), 0)
    return np.sign(inward) * np.hypot(inward, past_corner)


def circle(radius: float = 3.0, orders: Sequence[int] = (2, 4), lf_cost: float = 0.005) -> Problem:
    """Build Proppe's example 2. Model `n2` is the polygon of order 2, and costs 2 * `lf_cost`."""
    models = {"hf": vectorised(partial(_circle, radius=radius))}
    for n in orders:
        models[f"n{n}"] = vectorised(partial(_polygon, radius=radius, order=n), n * lf_cost)
    return Problem(f"circle({radius:g})", standard_normals(2), models, math.exp(-(radius**2) / 2))


def polygon(
    radius: float, order: int, orders: Sequence[int] = (), lf_cost: float = 0.005
) -> Problem:
    """Build the problem `circle`, but with a polygon as HF."""
    half = math.pi / (4 * order)
    apothem = radius * math.cos(half)
    beyond, _ = integrate.quad(lambda t: math.exp(-((apothem / math.cos(t)) ** 2) / 2), 0, half)
    high = vectorised(partial(_polygon, radius=radius, order=order))
    models = {**circle(radius, orders, lf_cost).models, "hf": high}
    return Problem(f"polygon({radius:g}, {order})", standard_normals(2), models, beyond / half)
