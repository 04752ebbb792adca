"""The problems against values that were computed independently."""

import numpy as np
import pytest
from scipy import special, stats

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
        (problems.linear(1e-3), "hf", 1e-3),
        (problems.circle(3), "hf", 1.1109e-2),
        (problems.circle(3), "n2", problems.polygon(3, 2).probability),
        (problems.polygon(3, 1), "hf", problems.polygon(3, 1).probability),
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


@pytest.mark.parametrize(
    ("problem", "dim"),
    [
        (problems.borehole(), 8),
        (problems.borehole(2), 8),
        (problems.herbie(2), 2),
        (problems.herbie(), 2),
    ],
)
def test_by_sobol_points(problem, dim):
    u = special.ndtri(stats.qmc.Sobol(dim, seed=0).random(2**18))
    assert (g(problem, "hf", u) <= 0).mean() == pytest.approx(problem.probability, rel=0.02)


def test_the_polygons_have_proppes_errors():
    exact = problems.circle(3).probability
    errors = [problems.polygon(3, n).probability / exact - 1 for n in range(1, 6)]
    assert errors == pytest.approx([5.0, 0.59, 0.23, 0.12, 0.08], abs=0.006)


@pytest.mark.parametrize("probability", [0.1, 0.01])
def test_the_linear_models_have_kangs_correlations(probability):
    u = np.random.default_rng(0).standard_normal((400_000, 2))
    failed = [g(problems.linear(probability), model, u) <= 0 for model in ("hf", "g2", "g3")]
    assert np.corrcoef(failed)[0] == pytest.approx([1, 0.85, 0.65], abs=0.015)


@pytest.mark.parametrize(
    ("problem", "n", "p_l"),
    [
        (problems.bimodal(), 100_000, 0.2022),
        (problems.borehole(), 200_000, 5.81e-2),
        (problems.borehole(2), 200_000, 2.31e-2),
        (problems.exponential(), 8000, 7.53e-2),
    ],
)
def test_the_synthetic_functions_and_their_gradients(problem, n, p_l):
    study = problem.study("mc", 1)
    u = np.random.default_rng(0).standard_normal((n, study.inputs.dim))
    for model, p in (("hf", problem.probability), ("lf", p_l)):
        assert (g(problem, model, u) <= 0).mean() == pytest.approx(p, abs=3.5 * np.sqrt(p / n))
    x, low = study.inputs.to_physical(u[:5]), study.simulators["lf"]
    step = 1e-6 * x * u[5:10]
    change = (low.call(x + step, False) - low.call(x - step, False))[:, 0] / 2
    assert (low.call(x, True)[:, 1:] * step).sum(axis=1) == pytest.approx(change, rel=1e-4)
