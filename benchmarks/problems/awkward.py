"""Small problems with the habits of real solvers: crashes, verdicts, unlike units, jumps.

CASES: name -> (inputs, hf's function, further keys of hf, P). Functions are vectorised.
"""

import zlib

import numpy as np
from scipy import integrate, stats

from mfhpc.arrays import Floats
from mfhpc.problems.base import Problem, standard_normals, vectorised

tail = stats.norm.sf


def collapse(x: Floats) -> Floats:
    """The solver diverges at collapse, long before the displacement reaches its limit."""
    load = (x[:, 0] + x[:, 1]) / 2**0.5
    return np.where(load > 3.4, np.nan, 20 * np.exp(0.3 * load))


def flaky(x: Floats) -> Floats:
    """One run in twenty crashes, wherever it lies."""
    crashed = [zlib.crc32(row.tobytes()) % 20 == 0 for row in x]
    return np.where(crashed, np.nan, 3.5 - x.sum(axis=1) / 2)


def unlike_units(x: Floats) -> Floats:
    """Two margins with limits of zero: one in pascals, one in metres."""
    a, b = (half.sum(axis=1) / 10**0.5 for half in np.hsplit(x, 2))
    return np.column_stack([2e7 * (3.7 - a), 1e-3 * (4.3 - b)])


def accident(x: Floats) -> Floats:
    """A load that is present with a chance of 0.002."""
    return x[:, 2] - 20 - np.where(x[:, 0] < 0.002, x[:, 1], 0)


def verdict_only(x: Floats) -> Floats:
    return np.where(x.sum(axis=1) / 3**0.5 > 3, -1.0, 1.0)


LOAD, STRENGTH = stats.gumbel_r(50, 12), stats.lognorm(0.1, scale=120)
CASES = {
    "collapse": (
        standard_normals(3),
        collapse,
        {"fails_above": 100, "on_error": "fail"},
        tail(3.4),
    ),
    "flaky": (standard_normals(4), flaky, {"on_error": "safe"}, 0.95 * tail(3.5)),
    "unlike-units": (
        standard_normals(20),
        unlike_units,
        {"outputs": {"stress": {"fails_below": 0}, "gap": {"fails_below": 0}}},
        1 - (1 - tail(3.7)) * (1 - tail(4.3)),
    ),
    "accident": (
        {"on": stats.uniform(), "load": LOAD, "strength": STRENGTH},
        accident,
        {},
        0.002 * integrate.quad(lambda r: STRENGTH.pdf(r) * LOAD.sf(r - 20), 50, 300)[0],
    ),
    "verdict-only": (standard_normals(3), verdict_only, {}, tail(3)),
}


def problem(name: str) -> Problem:
    inputs, function, keys, probability = CASES[name]
    return Problem(name, inputs, {"hf": vectorised(function, **keys)}, probability)
