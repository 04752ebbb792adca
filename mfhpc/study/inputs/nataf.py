"""Finds the correlation of two normal variables that gives two inputs a wanted coefficient.

Each input is expanded in Hermite polynomials of its normal variable. By Mehler's formula, their
coefficient is then sum(a_k b_k r^k), which rises with the normal correlation r.
"""

import math

import numpy as np
from scipy import special

from mfhpc.arrays import Floats
from mfhpc.study.distributions.continuous import Continuous
from mfhpc.study.distributions.discrete import Discrete
from mfhpc.study.distributions.marginal import Marginal

_SMOOTH_TERMS = 80
_STEP_TERMS = 4000  # the coefficients of a step fall slowly
_NEGLIGIBLE = 1e-13  # of a coefficient
_BISECTIONS = 50


def expansion(distribution: Marginal, ranks: bool) -> Floats:
    """Return the Hermite coefficients a_1, a_2, ... of the input, or of its rank, at variance 1.

    They are NaN if it has no variance.
    """
    x: Floats
    terms: Floats
    variance: float | Floats
    if isinstance(distribution, Discrete):
        x = (
            np.cumsum(distribution.masses) - distribution.masses / 2
            if ranks
            else distribution.values
        )
        variance = distribution.masses @ (x - distribution.masses @ x) ** 2
        # Integration by parts leaves one term for each step.
        jumps = np.diff(x) * np.exp(-(distribution.steps**2) / 2) / math.sqrt(2 * math.pi)
        terms = _project(distribution.steps, jumps, _STEP_TERMS) / np.sqrt(
            np.arange(_STEP_TERMS) + 1
        )
    else:
        assert isinstance(distribution, Continuous)
        z, values, weights = distribution.quadrature
        x = special.ndtr(z) if ranks else values
        variance = 1 / 12 if ranks else distribution.moments()[1] ** 2
        terms = _project(z, weights * (x - weights @ x), _SMOOTH_TERMS + 1)[1:]
    with np.errstate(all="ignore"):
        terms /= np.sqrt(variance)
    return terms[: np.flatnonzero(~(np.abs(terms) < _NEGLIGIBLE)).max() + 1]


def _project(z: Floats, weights: Floats, count: int) -> Floats:
    """Return the weighted sums of the first orthonormal Hermite polynomials, by recurrence."""
    sums, before, current = np.empty(count), np.zeros_like(z), weights
    for k in range(count):
        sums[k] = current.sum()
        before, current = current, (z * current - math.sqrt(k) * before) / math.sqrt(k + 1)
    return sums


def series(pairs: list[tuple[Floats, Floats]]) -> Floats:
    """Return the products a_k b_k of each pair of expansions, in the shape (pair, power of r)."""
    lengths = [min(len(a), len(b)) for a, b in pairs]
    products = np.zeros((len(pairs), max(lengths)))
    for row, (a, b), n in zip(products, pairs, lengths, strict=True):
        row[:n] = a[:n] * b[:n]
    return products


def coefficient(products: Floats, r: Floats) -> Floats:
    """Return the inputs' coefficient at the normal correlation r, for each pair of `series`."""
    return r * np.einsum("ij,ij->i", products, np.vander(r, products.shape[1], increasing=True))


def solve(products: Floats, wanted: Floats) -> Floats:
    """Return the normal correlation that gives each pair its wanted coefficient, by bisection."""
    r = np.zeros(len(wanted))
    for halving in range(1, _BISECTIONS + 1):
        r += np.sign(wanted - coefficient(products, r)) / 2**halving
    return r
