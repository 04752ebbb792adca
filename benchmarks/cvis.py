"""`cvis` at its paper's sample sizes, and `subset` beside OpenTURNS'."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks.peer import openturns
from benchmarks.runner import Table, main, percent
from benchmarks.trials import trials
from mfhpc import problems
from mfhpc.problems import Problem

HEADER = ("problem", "error", "claimed", "bias", "coverage", "kappa", "HF runs", "LF runs")
SINGLE = (
    problems.quadratic,
    problems.parabola,
    problems.four_branch,
    problems.plane,
    problems.hyperbola,
)


def row(problem: Callable[[], Problem], level: int, chains: int, seeds: int) -> tuple:
    sizes = {"samples_per_level": level, "chains": chains, "chain_length": 400, "thin": 1}
    t = trials(problem, {"name": "cvis", **sizes}, 1e6, seeds)
    figures = percent(t.error), percent(t.reported), t.bias, percent(t.covered.mean())
    return (
        problem().name,
        *figures,
        f"{np.nanmean(t.diagnostic('kappa')):.2f}",
        t.calls(),
        t.calls("lf"),
    )


def paper_rows(seeds: int) -> Iterator[tuple]:
    for bias in (-1, 0, 1, 2):
        for noise in (0, 1, 2):
            yield row(partial(problems.quadratic, bias, noise), 10_000, 25, seeds)
    yield row(problems.building, 5000, 100, seeds)


def subset_rows(seeds: int) -> Iterator[tuple]:
    for problem in SINGLE:
        theirs, calls = openturns(problem, "subset", seeds)
        t = trials(problem, "subset", calls, seeds)
        ours = percent(t.error), percent(theirs), f"{t.error / theirs:.2f}"
        yield problem().name, calls, *ours, t.bias, percent(t.covered.mean())


def cavity_rows(seeds: int) -> Iterator[tuple]:
    for result in trials(problems.cavity, "cvis", 30_000, seeds).results:
        interval = "{:.2e} to {:.2e}".format(*result.interval)
        yield f"{result.probability:.2e}", interval, result.calls["hf"], result.calls["lf"]


TABLES: dict[str, Table] = {
    "paper": Table(HEADER, paper_rows, 100),
    "subset": Table(
        ("problem", "calls", "error", "OpenTURNS", "ratio", "bias", "coverage"), subset_rows, 200
    ),
    "cavity": Table(("P", "interval", "HF runs", "LF runs"), cavity_rows),
}


if __name__ == "__main__":
    main("cvis", __doc__, TABLES)
