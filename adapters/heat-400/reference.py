"""The probability of failure by line sampling, without mfhpc: python reference.py [LIMIT [LINES]]

Given the waves' directions and phases, the weights are standard normal. Along the one
combination of them that lowers the mean of log(K - 3), the chance of failure is a normal tail.
"""

import sys

import numpy as np
from models import WAVES, fine
from scipy import optimize, special


def tail(rng: np.random.Generator, limit: float) -> float:
    """Draw one line, and return the probability of failure along it."""
    weights, a, b = rng.standard_normal((3, WAVES))
    phase = rng.uniform(0, 2 * np.pi, WAVES)
    line = -np.cos((a + b) / 2 + phase) * np.sinc(a / (2 * np.pi)) * np.sinc(b / (2 * np.pi))
    line /= np.linalg.norm(line)
    weights -= (weights @ line) * line

    def excess(t: float) -> float:
        return fine(np.concatenate([weights + t * line, a, b, phase])) - limit

    return float(special.ndtr(-optimize.brentq(excess, 0, 7, xtol=1e-4)))


def probability(limit: float, lines: int) -> tuple[float, float]:
    """Return the estimate and its standard error."""
    rng = np.random.default_rng(0)
    tails = [tail(rng, limit) for _ in range(lines)]
    return float(np.mean(tails)), float(np.std(tails, ddof=1) / np.sqrt(lines))


if __name__ == "__main__":
    limit = float(sys.argv[1]) if sys.argv[1:] else 0.024
    lines = int(sys.argv[2]) if sys.argv[2:] else 2000
    print("{:.4e} +- {:.1e}".format(*probability(limit, lines)))
