"""Problems that played no part in designing `auto`, so that they test it independently."""

from collections.abc import Callable

import numpy as np
from scipy import integrate, special, stats

from mfhpc.arrays import Floats
from mfhpc.problems.base import Problem, standard_normals, vectorised


def fatigue() -> Problem:
    """Miner's damage under a cubic S-N curve, beside 24 inputs that do nothing."""
    spreads, powers = np.array([0.3, 0.45, 0.15, 0.1, 0.2]), np.array([-1, -1, 3, 3, 1])
    inputs = {f"x{i}": stats.lognorm(s) for i, s in enumerate(spreads)}
    inputs |= {f"idle{i}": stats.uniform() for i in range(24)}
    model = vectorised(lambda x: np.prod(x[:, :5] ** powers, axis=1), fails_above=25)
    p = special.ndtr(-np.log(25) / np.linalg.norm(spreads * powers))
    return Problem("fatigue", inputs, {"hf": model}, p)


def resonance() -> Problem:
    """Failure is a narrow band of frequencies, which widens with the force."""

    def gain(ratio: Floats) -> Floats:
        return 1 / np.hypot(1 - ratio**2, 0.1 * ratio)

    ratio, force = stats.norm(0.7, 0.08), stats.gumbel_r(1, 0.15)
    model = vectorised(lambda x: x[:, 1] * gain(x[:, 0]), fails_above=9)
    p = integrate.quad(lambda r: ratio.pdf(r) * force.sf(9 / gain(r)), 0.2, 1.4, points=[1])[0]
    return Problem("resonance", {"ratio": ratio, "force": force}, {"hf": model}, p)


def weakest_link() -> Problem:
    """The least of twelve Weibull strengths, as one output."""
    inputs = {"s": {"distribution": "weibull", "shape": 8, "scale": 1, "size": 12}}
    model = vectorised(lambda x: x.min(axis=1), fails_below=0.3)
    return Problem("weakest link", inputs, {"hf": model}, -np.expm1(-12 * 0.3**8))


def printed() -> Problem:
    """A solver that prints two digits, so that its response comes in steps."""
    model = vectorised(lambda x: np.round(x.sum(axis=1) / 6**0.5, 1), fails_above=3.42)
    return Problem("two digits", standard_normals(6), {"hf": model}, special.ndtr(-3.45))


def vibration_energy() -> Problem:
    """A sum of squares in 40 inputs, which fails in every direction. LF has 30 of them."""

    def energy(n: int) -> Callable[[Floats], Floats]:
        return lambda x: (x[:, :n] ** 2).sum(axis=1) + 40 - n

    models = {
        "hf": vectorised(energy(40), fails_above=78),
        "lf": vectorised(energy(30), 0.01, fails_above=78),
    }
    return Problem("energy in 40 inputs", standard_normals(40), models, stats.chi2(40).sf(78))


OTHERS = [fatigue, resonance, weakest_link, printed, vibration_energy]
