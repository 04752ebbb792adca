"""The probability of failure by quadrature, without mfhpc: python reference.py [LIMIT]

The deflection is load / web * f(top / web, bottom / web). f is smooth, so a few solves give it to
many digits. The load is then integrated exactly, and the three moduli by Gauss's rule.
"""

import sys

import numpy as np
from models import finite_elements
from numpy.polynomial import chebyshev, legendre

MIDDLE, HALF = 102.5, 21.0  # the ratios of the moduli lie within MIDDLE +- HALF


def probability(limit: float, degree: int = 7, points: int = 160) -> float:
    knots = chebyshev.chebpts1(degree + 1)
    ratios = MIDDLE + HALF * knots
    f = np.array([[finite_elements(np.array([1, a, b, 1])) for b in ratios] for a in ratios])
    inverse = np.linalg.inv(chebyshev.chebvander(knots, degree))
    nodes, weights = legendre.leggauss(points)
    factors, weights = 1 + 0.1 * nodes, weights / 2
    total = 0.0
    for web, weight in zip(1e4 * factors, weights, strict=True):
        spread = chebyshev.chebvander((1e6 * factors / web - MIDDLE) / HALF, degree) @ inverse
        failing_load = limit * web / (spread @ f @ spread.T)
        total += weight * weights @ np.clip((11 - failing_load) / 2, 0, 1) @ weights
    return float(total)


if __name__ == "__main__":
    limit = float(sys.argv[1]) if sys.argv[1:] else 7.9
    print(f"{probability(limit):.6e}, and {probability(limit, 5, 80):.6e} with coarser rules")
