"""All methods, with their default options, on the same problems at the same cost."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.runner import Table, percent
from benchmarks.trials import trials
from mfhpc import methods, problems

BUDGET = 1000
PROBLEMS = [
    partial(problems.borehole, 2, 0.01),
    partial(problems.quadratic, 1, 1, 0.01),
    partial(problems.circle, 5, [4], 0.0025),
]
SLOW = ("auto", "kde-ais", "cvis", "e-acv", "l-bf-is")  # these get fewer seeds


def _row(method: str, seeds: int) -> Iterator[object]:
    seeds = max(2, seeds * 3 // 10 if method in SLOW else seeds)
    yield from (f"`{method}`", seeds)
    for problem in PROBLEMS:
        done = trials(problem, method, BUDGET, seeds)
        # One problem serves all methods, so some are told that its LF model is ignored.
        silent = [all(" is ignored" in text for text in r.warnings) for r in done.results]
        unwarned = np.mean(~done.covered & silent)
        coverage = f"{100 * done.covered.mean():.0f} % ({100 * unwarned:.0f} %)"
        yield from (percent(done.error), coverage, done.calls())


def rows(seeds: int) -> Iterator[list[object]]:
    """Yield a row for each method. In brackets is the share of runs that missed with no warning."""
    return (list(_row(method, seeds)) for method in methods.METHODS)


FIGURES = [text for p in PROBLEMS for text in (f"{p().name}: error", "coverage", "HF runs")]
TABLES: dict[str, Table] = {"all-methods": Table(("method", "seeds", *FIGURES), rows, 60)}
