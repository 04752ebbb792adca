"""`cvis` at its paper's sample sizes, and `subset` beside OpenTURNS'."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import mfhpc
from benchmarks.peer import openturns
from benchmarks.trials import arguments, percent, print_table, trials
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


def row(problem: Callable[[], Problem], level: int, chains: int, seeds: int, jobs: int) -> tuple:
    sizes = {"samples_per_level": level, "chains": chains, "chain_length": 400, "thin": 1}
    t = trials(problem, {"name": "cvis", **sizes}, 1e6, seeds, jobs)
    figures = percent(t.error), percent(t.reported), t.bias, percent(t.covered.mean())
    return (
        problem().name,
        *figures,
        f"{np.nanmean(t.diagnostic('kappa')):.2f}",
        t.calls(),
        t.calls("lf"),
    )


def paper_rows(seeds: int, jobs: int) -> Iterator[tuple]:
    for bias in (-1, 0, 1, 2):
        for noise in (0, 1, 2):
            yield row(partial(problems.quadratic, bias, noise), 10_000, 25, seeds, jobs)
    yield row(problems.building, 5000, 100, seeds, jobs)


def subset_rows(seeds: int, jobs: int) -> Iterator[tuple]:
    for problem in SINGLE:
        theirs, calls = openturns(problem(), "subset", seeds)
        t = trials(problem, "subset", calls, seeds, jobs)
        ours = percent(t.error), percent(theirs), f"{t.error / theirs:.2f}"
        yield problem().name, calls, *ours, t.bias, percent(t.covered.mean())


def main() -> None:
    options = arguments(__doc__, ["paper", "subset", "cavity"], seeds=100)
    if "paper" in options.parts:
        print_table(HEADER, paper_rows(options.seeds, options.jobs))
    if "subset" in options.parts:
        header = ("problem", "calls", "error", "OpenTURNS", "ratio", "bias", "coverage")
        print_table(header, subset_rows(2 * options.seeds, options.jobs))
    if "cavity" in options.parts:
        result = mfhpc.run(problems.cavity().study("cvis", 30_000, seed=1), workers=options.jobs)
        print(f"\ncavity: {result.probability:.3g}, {result.interval}, calls {result.calls}")


if __name__ == "__main__":
    main()
