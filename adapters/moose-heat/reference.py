"""The probability of failure from the exact solution, without MOOSE or mfhpc."""

import numpy as np
from scipy import optimize, special

HALF_WIDTH, LIMIT = 0.01, 70.0


def peak(conductivity: float, source: float, transfer: float) -> float:
    """Return the temperature rise at the centre, by separation of variables.

    The roots are those of r tan r = the Biot number.
    """
    biot = transfer * HALF_WIDTH / conductivity
    roots = np.array(
        [
            optimize.brentq(lambda r: r * np.sin(r) - biot * np.cos(r), start, start + np.pi / 2)
            for start in np.pi * np.arange(60)
        ]
    )
    shares = 2 * np.sin(roots) / (roots + np.sin(roots) * np.cos(roots))
    centres = 1 - biot / (roots * np.sinh(roots) + biot * np.cosh(roots))
    return float(source * HALF_WIDTH**2 / conductivity * (shares * centres / roots**2).sum())


def _logarithm(mean: float, std: float) -> tuple[float, float]:
    variance = np.log1p((std / mean) ** 2)
    return np.log(mean) - variance / 2, np.sqrt(variance)


def probability(limit: float = LIMIT, points: int = 40) -> float:
    """Integrate the probability of failure by Gauss's rule in two inputs.

    The third, the source, is integrated exactly, since the peak is proportional to it.
    """
    nodes, weights = special.roots_hermitenorm(points)
    k, h = (np.exp(m + s * nodes) for m, s in (_logarithm(15, 2), _logarithm(2000, 400)))
    failing_source = limit / np.array([[peak(a, 1, b) for b in h] for a in k])
    middle, spread = _logarithm(1e7, 1e6)
    tails = special.ndtr((middle - np.log(failing_source)) / spread)
    return float(weights @ tails @ weights / weights.sum() ** 2)


if __name__ == "__main__":
    print(f"{probability():.6e}, and {probability(points=20):.6e} with a coarser rule")
