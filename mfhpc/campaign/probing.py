"""Probes a Python model for `check`, if it is quick enough to be called many times."""

import contextlib
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.simulators import SimulationError
from mfhpc.simulators.python.simulator import Python
from mfhpc.study.study import Study

_QUICK_SECONDS = 0.01
_POINTS = 32
_SAME = 1e-3  # of the range of an output; a solver may iterate until all rows have converged
_SEARCH_SECONDS = 5.0
_MOST_SEARCHED = 200  # inputs
_FARTHEST = 12.0  # in u
_ON_THE_LIMIT = 1e-3  # of g at the medians


def is_quick(study: Study, model: str, seconds: float) -> bool:
    """Return whether a model that took `seconds` may be called many times in this process.

    One with a timeout may hang or crash, and runs only in a process of its own.
    """
    simulator = study.simulators[model]
    plain = isinstance(simulator, Python) and simulator.setting.timeout is None
    return plain and seconds < _QUICK_SECONDS


def _outputs(study: Study, model: str, u: Floats) -> Floats:
    simulator = study.simulators[model]
    assert isinstance(simulator, Python)
    return simulator.call(study.inputs.to_physical(u[None]), gradient=False)


def sample_outputs(study: Study, model: str) -> list[Floats]:
    """Return the model's outputs at a few random points, without those at which it gives none."""
    found = []
    for u in np.random.default_rng(0).standard_normal((_POINTS, study.inputs.dim)):
        with contextlib.suppress(SimulationError, StudyError):
            found.append(_outputs(study, model, u)[0])
    return found


def mixes_rows(study: Study, model: str) -> bool:
    """Return whether a vectorised model gives a point another result alone than among others."""
    simulator = study.simulators[model]
    assert isinstance(simulator, Python)
    u = np.random.default_rng(0).standard_normal((min(simulator.batch, _POINTS), study.inputs.dim))
    if len(u) < 2:
        return False
    with contextlib.suppress(SimulationError, StudyError):
        together = simulator.call(study.inputs.to_physical(u), gradient=False)
        alone, again = (np.vstack([_outputs(study, model, row) for row in u]) for _ in range(2))
        allowed = _SAME * (np.fmax.reduce(alone) - np.fmin.reduce(alone))
        repeatable = np.array_equal(alone, again, equal_nan=True)  # a noisy one differs anyway
        return repeatable and bool((np.abs(together - alone) > allowed).any())
    return False


def design_point(study: Study, model: str) -> Floats | None:
    """Return the x of the failure nearest to the medians, as in FORM, or None if none is found."""
    limit_state, end = study.models[model].limit_state, time.monotonic() + _SEARCH_SECONDS
    if study.inputs.dim > _MOST_SEARCHED:
        return None

    def g(mode: list[int], u: Floats) -> float:
        if time.monotonic() > end:
            raise TimeoutError
        return float(limit_state.margins(_outputs(study, model, u))[0, mode].max())

    found = []
    for mode in limit_state.cut_sets:
        with contextlib.suppress(SimulationError, StudyError, TimeoutError):
            if (u := _nearest_zero(partial(g, mode), study.inputs.dim)) is not None:
                found.append(u)
    return study.inputs.to_physical(min(found, key=lambda u: u @ u)[None])[0] if found else None


def _nearest_zero(g: Callable[[Floats], float], dim: int) -> Floats | None:
    """Return the point with g <= 0 nearest to a safe origin, or None if none is found."""
    if not 0 < (scale := g(np.zeros(dim))) < np.inf:
        return None
    found = optimize.minimize(
        lambda u: (u @ u, 2 * u),
        np.zeros(dim),
        jac=True,
        method="SLSQP",
        bounds=[(-_FARTHEST, _FARTHEST)] * dim,
        constraints={"type": "ineq", "fun": lambda u: -g(u) / scale},
    )
    return found.x if found.success and g(found.x) < _ON_THE_LIMIT * scale else None
