"""Other libraries on the same problems, in standard normal space.

Each public function returns the relative root-mean-square error, and the mean number of calls.
"""

import warnings
from collections.abc import Callable

import numpy as np

from benchmarks.runner import over_seeds
from mfhpc.problems import Problem


class _LimitState:
    def __init__(self, problem: Problem) -> None:
        self._study = problem.study("mc", 1)
        self.dim, self.calls = self._study.inputs.dim, 0

    def __call__(self, u: np.ndarray) -> np.ndarray:
        self.calls += len(u)
        study = self._study
        values = study.simulators["hf"].call(study.inputs.to_physical(np.array(u)), False)
        return study.models["hf"].limit_state(values)


def _score(problem: Problem, runs: list[tuple[float, int]]) -> tuple[float, int]:
    """Return the error and the mean number of calls, from each seed's estimate and calls."""
    estimates, calls = np.transpose(runs)
    error = np.sqrt(np.mean((estimates / problem.probability - 1) ** 2))
    return float(error), round(float(calls.mean()))


def pystra(problem: Callable[[], Problem], budget: int, seeds: int) -> tuple[float, int]:
    """Run PC-Kriging, subset simulation and the U function, for the whole budget.

    These won the benchmark of Moustapha, Marelli and Sudret. Pystra asks for Python 3.12, and
    runs on 3.11 after `pip install --ignore-requires-python pystra`.
    """
    return _score(problem(), over_seeds(_run_pystra, problem, budget, seeds=seeds))


def _run_pystra(problem: Callable[[], Problem], budget: int, seed: int) -> tuple[float, int]:
    import pystra as ps
    from pystra import active_learning

    g, model = _LimitState(problem()), ps.StochasticModel()
    names = [f"u{i}" for i in range(g.dim)]
    for name in names:
        model.add_variable(ps.Normal(name, 0, 1))
    limit_state = ps.LimitState(lambda **u: g(np.column_stack([u[name] for name in names])))
    first = max(10, 2 * g.dim)
    analysis = active_learning.ActiveLearning(
        model,
        limit_state,
        surrogate="pc_kriging",
        estimator=active_learning.SubsetSimulationEstimator(n_samples=5000),
        learning_threshold=1e12,  # its own test would stop it early
        n_initial=first,
        max_iterations=budget - first,
        rng=seed,
    )
    with warnings.catch_warnings(action="ignore"):  # of a budget that ends first
        analysis.run()
    # Its last surrogate is sampled more finely, or else that sampling would set the error.
    finely = active_learning.SubsetSimulationEstimator(n_samples=200_000)
    predict, rng = analysis.surrogate_model.predict, np.random.default_rng(seed)
    return finely.estimate(predict, dimension=g.dim, rng=rng).failure_probability, g.calls


def openturns(problem: Callable[[], Problem], algorithm: str, seeds: int) -> tuple[float, int]:
    """Run an algorithm of OpenTURNS with 2,000 samples a level and a level probability of 0.1."""
    return _score(problem(), over_seeds(_run_openturns, problem, algorithm, seeds=seeds))


def _run_openturns(problem: Callable[[], Problem], algorithm: str, seed: int) -> tuple[float, int]:
    import openturns as ot

    g = _LimitState(problem())
    response = ot.CompositeRandomVector(
        ot.PythonFunction(g.dim, 1, func_sample=lambda u: g(u)[:, None]),
        ot.RandomVector(ot.Normal(g.dim)),
    )
    event = ot.ThresholdEvent(response, ot.LessOrEqual(), 0.0)
    ot.TBB.Disable()
    ot.RandomGenerator.SetSeed(seed)
    if algorithm == "subset":
        simulation = ot.SubsetSampling(event, 2.0, 0.1)
    elif algorithm == "NAIS":
        simulation = ot.NAIS(event, 0.1)
    else:
        simulation = ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.1)
    # In blocks larger than its 200 seeds, its subset simulation grows no real chains.
    block = 100 if algorithm == "subset" else 2000
    simulation.setMaximumOuterSampling(2000 // block)
    simulation.setBlockSize(block)
    simulation.run()
    return simulation.getResult().getProbabilityEstimate(), g.calls
