"""Problems beyond the published ones, each with a probability that is exact or by quadrature."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import integrate, special, stats

import mfhpc
from mfhpc import problems
from mfhpc.problems import Problem
from mfhpc.problems.base import standard_normals

Function = Callable[[np.ndarray], np.ndarray]


def _models(high: Function, low: Function | None = None) -> dict[str, mfhpc.Model]:
    models = {"hf": mfhpc.Model(high, cost=1, vectorized=True)}
    return models | ({"lf": mfhpc.Model(low, cost=0.001, vectorized=True)} if low else {})


def _expect(distribution: stats.rv_continuous, function: Function) -> float:
    x = np.linspace(*distribution.ppf([1e-16, 1 - 1e-16]), 200_001)
    return float(integrate.simpson(distribution.pdf(x) * function(x), x=x))


def resistance_and_load(with_lf: bool = True) -> Problem:
    """Lognormal against Gumbel, near 1e-8. LF is a ratio where HF is a difference in pascals."""
    strength, area, load = (
        stats.lognorm(0.08, scale=4e8),
        stats.lognorm(0.06),
        stats.gumbel_r(1e8, 1.5e7),
    )
    models = _models(
        lambda x: x[:, 0] * x[:, 1] - x[:, 2],
        (lambda x: x[:, 0] / x[:, 2] - 1.3) if with_lf else None,
    )
    p = _expect(stats.lognorm(0.1, scale=4e8), load.sf)
    inputs = {"strength": strength, "area": area, "load": load}
    return Problem("lognormal against Gumbel", inputs, models, p)


def exponentials() -> Problem:
    inputs = {"x": {"distribution": "exponential", "mean": 1, "size": 20}}
    models = _models(lambda x: x.sum(axis=1) - 7)
    return Problem("sum of 20 exponentials", inputs, models, stats.gamma(20).cdf(7))


def product() -> Problem:
    """A response that spans orders of magnitude."""
    inputs = {"x": {"distribution": "lognormal", "log_mean": 0, "log_std": 0.2, "size": 50}}
    models = _models(lambda x: np.exp(4.5 * 0.2 * np.sqrt(50)) - x.prod(axis=1))
    return Problem("product of 50 lognormals", inputs, models, special.ndtr(-4.5))


def paraboloid() -> Problem:
    """Curved in 99 directions. LF has the curvature wrong, and is on an exponential scale."""

    def g(x: np.ndarray, curvature: float = 0.05) -> np.ndarray:
        return curvature * ((x[:, 1:] ** 2).sum(axis=1) - 99) + 4.5 - x[:, 0]

    p = _expect(stats.chi2(99), lambda s: special.ndtr(-4.5 - 0.05 * (s - 99)))
    models = _models(g, lambda x: np.expm1(g(x, 0.03) - 0.3 + 0.1 * x[:, 1]))
    return Problem("paraboloid in 100 inputs", standard_normals(100), models, p)


def series(with_lf: bool = True) -> Problem:
    """Three separate failure regions, with kinks between them. LF is 10 % off in each."""

    def g(x: np.ndarray, gain: float = 1.0) -> np.ndarray:
        loads = x.reshape(-1, 3, 10).sum(axis=2) / np.sqrt(10)
        return (np.array([3.6, 3.7, 3.8]) - gain * loads).min(axis=1)

    p = 1 - special.ndtr([3.6, 3.7, 3.8]).prod()
    models = _models(g, (lambda x: g(x, 1.1) + 0.2 * np.sin(x[:, 0])) if with_lf else None)
    return Problem("three modes in 30 inputs", standard_normals(30), models, p)


def parallel() -> Problem:
    """A corner: all of four components must fail."""
    models = _models(lambda x: (1.7 - x[:, :4]).max(axis=1))
    return Problem("corner in 8 inputs", standard_normals(8), models, special.ndtr(-1.7) ** 4)


def _hash_noise(x: np.ndarray) -> np.ndarray:
    """Standard normal, and as good as independent of x."""
    return special.ndtri(np.clip(np.sin(x).sum(axis=1) * 1e6 % 1, 1e-12, 1 - 1e-12))


def rough() -> Problem:
    """A solver with numerical noise that no surrogate can learn."""
    models = _models(lambda x: 3.5 - x.sum(axis=1) / np.sqrt(5) + 0.3 * _hash_noise(x))
    return Problem("noisy solver", standard_normals(5), models, special.ndtr(-3.5 / np.sqrt(1.09)))


def verdict() -> Problem:
    """A solver that says only whether the design held."""
    models = _models(lambda x: np.sign(3 - x.sum(axis=1) / np.sqrt(3)))
    return Problem("pass or fail only", standard_normals(3), models, special.ndtr(-3))


def peaks(dim: int) -> Problem:
    """The largest in size of dim / 2 independent responses, each of which mixes all inputs."""
    mixed = np.linalg.qr(np.random.default_rng(0).standard_normal((dim, dim)))[0][:, : dim // 2]
    probability = 1 - (1 - 2 * special.ndtr(-4.2)) ** (dim // 2)
    models = _models(lambda x: 4.2 - np.abs(x @ mixed).max(axis=1))
    return Problem(f"peaks-{dim}", standard_normals(dim), models, probability)


def misled(base: Callable[[], Problem], how: str) -> Problem:
    """`base` with no LF model, one that is noise, or one that fails on the opposite side."""
    problem = base().without_lf()
    if how == "none":
        return problem
    low = {"noise": lambda x: 2 + _hash_noise(x), "opposite": lambda x: 3 + x.mean(axis=1)}[how]
    return replace(problem, models={**problem.models, "lf": _models(low, low)["lf"]})


HARDER: list[Callable[[], Problem]] = [
    resistance_and_load,
    partial(resistance_and_load, False),
    exponentials,
    product,
    paraboloid,
    series,
    partial(series, False),
    parallel,
    rough,
    verdict,
    partial(problems.plane, 100, 5.6),
]
