"""How well methods find failure in a rare discrete state, to which nothing else points."""

from functools import partial

from scipy import special

from benchmarks.trials import arguments, percent, print_table, trials
from mfhpc.arrays import Floats
from mfhpc.problems import Problem
from mfhpc.problems.base import standard_normals, vectorised

# The state's probability, the margin and its fall in that state, and the number of other inputs.
CASES = [(1e-4, 4, 5, 2), (1e-5, 5, 6, 10)]
METHODS = {"subset": (10_000, 4), "cvis": (400, 2), "auto": (200, 1)}  # budget, seeds' multiple


def _margin(beta: float, fall: float, x: Floats) -> Floats:
    return beta - x[:, :-1].sum(axis=1) / (x.shape[1] - 1) ** 0.5 - fall * x[:, -1]


def overload(p: float, beta: float, fall: float, dim: int, with_lf: bool) -> Problem:
    crane = {"distribution": "discrete", "values": [0, 1], "probabilities": [1 - p, p]}
    models = {"hf": vectorised(partial(_margin, beta, fall))}
    if with_lf:
        models["lf"] = vectorised(partial(_margin, beta - 0.15, fall), 0.005)
    truth = p * special.ndtr(fall - beta) + (1 - p) * special.ndtr(-beta)
    return Problem(f"p = {p:g}", standard_normals(dim) | {"crane": crane}, models, truth)


def _row(method: str, seeds: int, jobs: int) -> list[object]:
    budget, multiple = METHODS[method]
    row: list[object] = [f"`{method}`", budget, multiple * seeds]
    for case in CASES:
        problem = partial(overload, *case, method == "cvis")
        done = trials(problem, method, budget, multiple * seeds, jobs)
        row += [percent(done.error), percent(done.covered.mean())]
    return row


if __name__ == "__main__":
    options = arguments(__doc__, METHODS, seeds=20)
    figures = [text for p, *_ in CASES for text in (f"error, p = {p:g}", "coverage")]
    rows = (_row(method, options.seeds, options.jobs) for method in options.parts)
    print_table(["method", "budget", "seeds", *figures], rows)
