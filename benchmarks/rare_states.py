"""How well methods find failure in a rare discrete state, to which nothing else points."""

from collections.abc import Iterator
from functools import partial

from scipy import special

from benchmarks.runner import Table, main, percent
from benchmarks.trials import trials
from mfhpc.arrays import Floats
from mfhpc.problems import Problem
from mfhpc.problems.base import standard_normals, vectorised

# The state's probability, the margin and its fall in that state, and the number of other inputs.
CASES = [(1e-4, 4, 5, 2), (1e-5, 5, 6, 10)]
METHODS = {"subset": (10_000, 80), "cvis": (400, 40), "auto": (200, 20)}  # budget, seeds


def _margin(beta: float, fall: float, x: Floats) -> Floats:
    return beta - x[:, :-1].sum(axis=1) / (x.shape[1] - 1) ** 0.5 - fall * x[:, -1]


def overload(p: float, beta: float, fall: float, dim: int, with_lf: bool) -> Problem:
    crane = {"distribution": "discrete", "values": [0, 1], "probabilities": [1 - p, p]}
    models = {"hf": vectorised(partial(_margin, beta, fall))}
    if with_lf:
        models["lf"] = vectorised(partial(_margin, beta - 0.15, fall), 0.005)
    truth = p * special.ndtr(fall - beta) + (1 - p) * special.ndtr(-beta)
    return Problem(f"p = {p:g}", standard_normals(dim) | {"crane": crane}, models, truth)


def rows(method: str, budget: int, seeds: int) -> Iterator[list[object]]:
    row: list[object] = [f"`{method}`", budget, seeds]
    for case in CASES:
        done = trials(partial(overload, *case, method == "cvis"), method, budget, seeds)
        row += [percent(done.error), percent(done.covered.mean())]
    yield row


HEADER = ("method", "budget", "seeds", "error, p = 1e-4", "coverage", "error, p = 1e-5", "coverage")
TABLES: dict[str, Table] = {
    method: Table(HEADER, partial(rows, method, budget), seeds)
    for method, (budget, seeds) in METHODS.items()
}


if __name__ == "__main__":
    main("rare_states", __doc__, TABLES)
