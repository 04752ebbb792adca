"""Synthetic functions of inputs that are not all normal. Their LF models have gradients.

All but Herbie's are from Cheng and Doostan, "Langevin bi-fidelity importance sampling for failure
probability estimation", section 3.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.problems.base import Problem, vectorised

_TERMS = np.sin(np.arange(1, 1001)) / np.arange(1, 1001)
# The limits of HF and LF, and P: exact in the two heads, and by Sobol points in the other inputs.
_BOREHOLE = {1: (800, 1000, 5.5405e-2), 2: (900, 1100, 1.6957e-2)}


def _uniform(lower: float, upper: float, **keys: Any) -> dict[str, Any]:
    return {"distribution": "uniform", "lower": lower, "upper": upper, **keys}


def _two_dips(x: Floats) -> Floats:
    return 0.95**2 - np.sin(np.pi * x[:, 0]) ** 2


def _two_dips_gradient(x: Floats) -> Floats:
    return -np.pi * np.sin(2 * np.pi * x)


def bimodal(lf_cost: float = 0.001) -> Problem:
    """Build two equal failure regions, around -1/2 and 1/2. LF is HF, so this tests a sampler."""
    low = vectorised(_two_dips, lf_cost, gradient=_two_dips_gradient)
    models = {"hf": vectorised(_two_dips), "lf": low}
    return Problem("bimodal", {"z": _uniform(-1, 1)}, models, 2 * math.acos(0.95) / math.pi)


def _flow(x: Floats, factor: float, offset: float) -> Floats:
    radius, log_reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
    log_ratio = log_reach - np.log(radius**2) / 2  # six deviations out, the radius is negative
    resistance = log_ratio * (offset + upper / lower) + 2 * length * upper / (radius * conductivity)
    return factor * upper * (upper_head - lower_head) / resistance


def _low_flow_gradient(x: Floats) -> Floats:
    """By complex steps, which are exact to round-off."""
    steps = 1e-30j * np.eye(x.shape[1])
    return _flow(x + steps[:, None], 2 * math.pi, 1.0).imag * 1e30


def borehole(case: int = 1, lf_cost: float = 0.001) -> Problem:
    """Build the problem of water flow through a borehole.

    Case 2 has the paper's second, higher pair of limits.

    The formulas are those behind the paper's results; the printed ones never fail.
    """
    hf_limit, lf_limit, probability = _BOREHOLE[case]
    inputs = {
        "radius": {"distribution": "normal", "mean": 0.1, "std": 0.0161812},
        "log_reach": {"distribution": "normal", "mean": 7.71, "std": 1.0056},
        "upper_transmissivity": _uniform(63070, 115600),
        "upper_head": _uniform(990, 1110),
        "lower_transmissivity": _uniform(63.1, 116),
        "lower_head": _uniform(700, 820),
        "length": _uniform(1120, 1680),
        "conductivity": _uniform(9855, 12045),
    }
    low = partial(_flow, factor=2 * math.pi, offset=1.0)
    models = {
        "hf": vectorised(partial(_flow, factor=5.0, offset=1.5), fails_above=hf_limit),
        "lf": vectorised(low, lf_cost, fails_above=lf_limit, gradient=_low_flow_gradient),
    }
    return Problem(f"borehole({case})", inputs, models, probability)


def _exponential(x: Floats) -> Floats:
    return np.exp(2 - x @ _TERMS)


def _taylor(x: Floats) -> Floats:
    power = 2 - x @ _TERMS
    return 1 + power + power**2 / 2


def _taylor_gradient(x: Floats) -> Floats:
    return -np.outer(3 - x @ _TERMS, _TERMS)


def exponential(lf_cost: float = 0.001) -> Problem:
    """Build an exponential of 1000 inputs. LF is its Taylor polynomial of degree 2."""
    models = {
        "hf": vectorised(_exponential, fails_above=20),
        "lf": vectorised(_taylor, lf_cost, fails_above=8, gradient=_taylor_gradient),
    }
    return Problem("exponential-1000", {"z": _uniform(-1, 1, size=1000)}, models, 4.59e-2)


def _herbie(x: Floats) -> Floats:
    humps = np.exp(-((x - 1) ** 2)) + np.exp(-0.8 * (x + 1) ** 2)
    return (humps - 0.05 * np.sin(8 * (x + 0.1))).sum(axis=1)


def herbie(limit: float = 2.1) -> Problem:
    """Build Herbie's function, which has four rippled hills.

    The tops of all four pass a limit of 2, and only the highest passes one of 2.1.

    It is a sum over the inputs, as in Renganathan and Booth's code for KDE-AIS, and not the more
    usual product. So the probability is a sum over pairs of one input's values.
    """
    n = 200_000
    terms = np.sort(_herbie(np.linspace(-2, 2, 2 * n + 1)[1::2, None]))
    probability = 1 - float(np.searchsorted(terms, limit - terms).mean()) / n
    models = {"hf": vectorised(_herbie, fails_above=limit)}
    return Problem(f"herbie({limit:g})", {"x": _uniform(-2, 2, size=2)}, models, probability)
