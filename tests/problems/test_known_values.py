"""The problems against values that were computed independently."""

import numpy as np
import pytest

from mfhpc import problems
from mfhpc.problems.base import kit_function


def g(problem, model, u):
    study = problem.study("mc", 1)
    simulator, x = study.simulators[model], study.inputs.to_physical(u)
    size = simulator.batch or 1
    values = [simulator.call(x[i : i + size], False) for i in range(0, len(x), size)]
    return study.models[model].limit_state(np.concatenate(values))


@pytest.mark.parametrize(
    ("problem", "model", "probability"),
    [
        (problems.quadratic(), "hf", 4.31778e-3),
        (problems.quadratic(-1, 0), "lf", 8.31985e-3),
        (problems.quadratic(2, 0), "lf", 1.00062e-3),
        (problems.four_branch(), "hf", 2.222795e-3),
        (problems.parabola(), "hf", 4.207306e-3),
        (problems.hyperbola(), "hf", 8.035086e-7),
    ],
)
def test_by_quadrature(problem, model, probability):
    rng, step = np.random.default_rng(0), 0.02
    axis = np.arange(-7, 7, step)
    u = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    u = u + step * rng.random(u.shape)
    mass = np.exp(-(u**2).sum(axis=1) / 2) / (2 * np.pi) * step**2
    assert mass[g(problem, model, u) <= 0].sum() == pytest.approx(probability, rel=0.01)


def test_the_building():
    u = np.random.default_rng(0).standard_normal((100_000, 6))
    hf, lf = (g(problems.building(), model, u) <= 0 for model in ("hf", "lf"))
    assert hf.mean() == pytest.approx(4.14e-3, abs=7e-4)
    assert lf.mean() == pytest.approx(0.162, abs=0.004)
    assert lf[hf].mean() == pytest.approx(0.987, abs=0.02)


def test_the_cavity():
    stokes, full = (kit_function("cavity", f"solver.py:{f}") for f in ("stokes", "navier_stokes"))
    assert stokes(np.array([1, 0, 0, 0, 1, 1.0])) == pytest.approx(0.204, abs=5e-4)
    assert full(np.array([1, 0, 0, 0, 1, 1e3])) == pytest.approx(0.204, abs=5e-4)
    # Ghia, Ghia and Shin's centre velocity at Re = 100, on a grid four times as fine.
    assert full(np.array([1, 0, 0, 0, 1, 0.01])) == pytest.approx(
        np.hypot(0.20581, 0.05454), rel=0.03
    )
    u = np.random.default_rng(0).standard_normal((4000, 6))
    lf = g(problems.cavity(), "lf", u)
    assert (lf <= 0).mean() == pytest.approx(0.21, abs=0.02)
    assert np.corrcoef(g(problems.cavity(), "hf", u[:200]), lf[:200])[0, 1] == pytest.approx(
        0.89, abs=0.05
    )
