"""All methods, with their default options, on the same problems at the same cost."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.trials import percent, print_table, trials
from mfhpc import methods, problems

BUDGET = 1000
PROBLEMS = [
    partial(problems.borehole, 2, 0.01),
    partial(problems.quadratic, 1, 1, 0.01),
    partial(problems.circle, 5, [4], 0.0025),
]
SLOW = ("auto", "kde-ais", "cvis", "e-acv", "l-bf-is")  # these get fewer seeds


def _row(method: str, seeds: int, jobs: int) -> Iterator[object]:
    seeds = max(2, seeds * 3 // 10 if method in SLOW else seeds)
    yield from (f"`{method}`", seeds)
    for problem in PROBLEMS:
        done = trials(problem, method, BUDGET, seeds, jobs)
        # One problem serves all methods, so some are told that its LF model is ignored.
        silent = [all(" is ignored" in text for text in r.warnings) for r in done.results]
        unwarned = np.mean(~done.covered & silent)
        coverage = f"{100 * done.covered.mean():.0f} % ({100 * unwarned:.0f} %)"
        yield from (percent(done.error), coverage, done.calls())


def table(seeds: int, jobs: int) -> None:
    """In brackets: the share of the runs whose interval missed, and that gave no warning."""
    header = [text for p in PROBLEMS for text in (f"{p().name}: error", "coverage", "HF runs")]
    rows = (list(_row(method, seeds, jobs)) for method in methods.METHODS)
    print_table(["method", "seeds", *header], rows)
