"""Problems that each call for one part of `auto`, which the other benchmarks hardly need."""

import numpy as np
from scipy import special

from mfhpc.arrays import Floats
from mfhpc.problems.base import Problem, standard_normals, vectorised


def diverging_solver() -> Problem:
    """The solver diverges once a displacement that depends on 20 inputs is large."""

    def displacement(x: Floats) -> Floats:
        load = x.sum(axis=1) / np.sqrt(20)
        return np.where(load > 3, np.nan, 20 * np.exp(0.3 * load))

    model = vectorised(displacement, fails_above=100, on_error="fail", give_up_after=0)
    return Problem("divergence in 20 inputs", standard_normals(20), {"hf": model}, special.ndtr(-3))


def separate_modes() -> Problem:
    """Three outputs fail rarely, and each has 15 inputs of its own."""
    outputs = {name: {"fails_above": 5} for name in "abc"}
    model = vectorised(lambda x: x.reshape(-1, 3, 15).sum(axis=2) / np.sqrt(15), outputs=outputs)
    p = 1 - special.ndtr(5) ** 3
    return Problem("three outputs in 45 inputs", standard_normals(45), {"hf": model}, p)


def two_sided() -> Problem:
    """A sum of 40 inputs fails on both sides, and LF knows only one of them."""
    models = {
        "hf": vectorised(lambda x: 3.5 - np.abs(x.sum(axis=1)) / np.sqrt(40)),
        "lf": vectorised(lambda x: 3.5 - x.sum(axis=1) / np.sqrt(40), 0.01),
    }
    return Problem("two sides in 40 inputs", standard_normals(40), models, 2 * special.ndtr(-3.5))


def rare_steep_mode() -> Problem:
    """Half of P lies in a mode that shows only within a tenth of a standard deviation of it."""
    model = vectorised(lambda x: np.minimum(4 - x[:, 0], 40 * (4 - x[:, 1])))
    return Problem(
        "a rare steep mode", standard_normals(4), {"hf": model}, 1 - special.ndtr(4) ** 2
    )
