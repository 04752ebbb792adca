"""Herbie's function, an example of Renganathan and Booth, for `kde-ais`."""

import math
from collections.abc import Iterator
from functools import partial

from benchmarks.runner import Table, percent
from benchmarks.trials import trials
from mfhpc import problems

CASES = [(2.0, 100), (2.1, 200)]  # the limit and the budget


def herbie_rows(seeds: int) -> Iterator[list[object]]:
    for limit, budget in CASES:
        problem = partial(problems.herbie, limit)
        done = trials(problem, "kde-ais", budget, seeds)
        plain = math.sqrt((1 - done.truth) / done.truth / budget)
        errors = percent(done.error), percent(done.reported), percent(plain)
        covered = percent(done.covered.mean())
        yield [limit, f"{done.truth:.4e}", done.calls(), *errors, done.bias, covered]


HEADER = ("limit", "P", "HF runs", "error", "claimed", "Monte Carlo", "bias", "coverage")
TABLES: dict[str, Table] = {"herbie": Table(HEADER, herbie_rows, 20)}
