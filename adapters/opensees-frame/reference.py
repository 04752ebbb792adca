"""The failure probability by quadrature: python reference.py [POINTS]

For each yield stress and mass, it finds the ground acceleration at which the drift reaches its
limit. That needs the drift to cross the limit only once as the acceleration grows.
"""

import math
import runpy
import sys
from pathlib import Path
from typing import Any

from numpy.polynomial.hermite_e import hermegauss
from scipy import optimize, stats

FRAME = runpy.run_path(str(Path(__file__).parent / "case/frame.py"))
LIMIT = 0.025


def lognormal(mean: float, std: float) -> Any:
    variance = math.log1p((std / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


def excess(pga: float, fy: float, mass: float) -> float:
    FRAME["build"](fy * 1e6 * 6.28e-4, mass * 1000)
    rows = FRAME["shake"](pga * 9.81)
    assert len(rows) == FRAME["STEPS"]
    return max(abs(drift) for row in rows for drift in row[1:]) - LIMIT


def probability(points: int) -> float:
    nodes, weights = hermegauss(points)
    shares, weights = stats.norm.cdf(nodes), weights / weights.sum()
    total = 0.0
    for fy, a in zip(lognormal(380, 27).ppf(shares), weights, strict=True):
        for mass, b in zip(lognormal(20, 2).ppf(shares), weights, strict=True):
            capacity = optimize.brentq(excess, 0.1, 2.0, args=(fy, mass), xtol=1e-5)
            total += a * b * lognormal(0.2, 0.1).sf(capacity)
    return total


if __name__ == "__main__":
    print(f"{probability(int(sys.argv[1]) if sys.argv[1:] else 15):.3e}")
