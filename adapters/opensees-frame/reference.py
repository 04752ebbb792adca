"""The failure probability by quasi-Monte Carlo: python reference.py [POINTS]

For each yield stress and mass, it finds the ground acceleration at which the drift reaches its
limit. That needs the drift to cross the limit only once as the acceleration grows.
"""

import math
import runpy
import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, stats

FRAME = runpy.run_path(str(Path(__file__).parent / "case/frame.py"))
LIMIT = 0.025
SCRAMBLES = 8


def lognormal(mean: float, std: float) -> Any:
    variance = math.log1p((std / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


def excess(pga: float, fy: float, mass: float) -> float:
    """Return how far the largest drift exceeds its limit."""
    FRAME["build"](fy * 1e6 * 6.28e-4, mass * 1000)
    rows = FRAME["shake"](pga * 9.81)
    assert len(rows) == FRAME["STEPS"]
    return max(abs(drift) for row in rows for drift in row[1:]) - LIMIT


def probability(points: int, seed: int) -> float:
    """Estimate the probability of failure from one scrambled set of Sobol points.

    A Gaussian rule would do badly, since the capacity has kinks.
    """
    chances = []
    for a, b in stats.qmc.Sobol(2, seed=seed).random(points):
        fy, mass = lognormal(380, 27).ppf(a), lognormal(20, 2).ppf(b)
        capacity = optimize.brentq(excess, 0.1, 2.0, args=(fy, mass), xtol=1e-4)
        chances.append(lognormal(0.2, 0.1).sf(capacity))
    return float(np.mean(chances))


if __name__ == "__main__":
    each = [probability(int(sys.argv[1]) if sys.argv[1:] else 64, i) for i in range(SCRAMBLES)]
    print(f"{np.mean(each):.3e} ± {stats.sem(each):.1e}")
