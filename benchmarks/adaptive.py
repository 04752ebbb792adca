"""`auto` and `kde-ais`: error, coverage and cost, beside OpenTURNS."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

from benchmarks.cvis import SINGLE
from benchmarks.peer import openturns
from benchmarks.problems.harder import HARDER, misled
from benchmarks.trials import Trials, arguments, peak_megabytes, percent, print_table, trials
from mfhpc import problems
from mfhpc.problems import Problem

Case = tuple[Callable[[], Problem], str, int]

ALGORITHMS = ("NAIS", "cross-entropy")  # its subset simulation is in benchmarks.cvis
HEADER = ("problem", "method", "LF cost", "budget", "error", "bias", "coverage", "HF runs")
CASES: dict[str, list[Case]] = {
    "quadratic": [
        (partial(problems.quadratic, bias, noise), "auto", 600)
        for bias in (-1, 0, 1, 2)
        for noise in (0, 1, 2)
    ],
    "published": [
        (problems.four_branch, "auto", 600),
        *((partial(misled, problem, "none"), "kde-ais", 500) for problem in SINGLE),
        (partial(problems.building, 0.01), "auto", 3000),
        (problems.building, "auto", 10_000),
        (problems.exponential, "auto", 600),
    ],
    "cavity": [(problems.cavity, "auto", 5000)],
    "harder": [(problem, "auto", 600) for problem in HARDER],
}
FEWER_SEEDS = {"cavity": 0.4, "peer": 0.4, "harder": 0.2, "useless": 0.4}  # shares of --seeds


def rows(cases: list[Case], seeds: int, jobs: int, done: list[Trials]) -> Iterator[tuple]:
    for problem, method, budget in cases:
        done.append(t := trials(problem, method, budget, seeds, jobs))
        cost = getattr(problem().models.get("lf"), "cost", "no LF")
        figures = percent(t.error), t.bias, percent(t.covered.mean()), t.calls()
        yield problem().name, f"`{method}`", cost, budget, *figures


def useless_rows(seeds: int, jobs: int) -> Iterator[tuple]:
    for base in (problems.quadratic, problems.four_branch):
        alone = trials(partial(misled, base, "none"), "auto", 600, seeds, jobs)
        for how in ("noise", "opposite"):
            t = trials(partial(misled, base, how), "auto", 600, seeds, jobs)
            warned = np.mean([any("rank correlation" in w for w in r.warnings) for r in t.results])
            errors = percent(t.error), percent(alone.error), f"{t.error / alone.error:.2f}"
            yield base().name, how, *errors, percent(warned)


def peer_rows(seeds: int) -> Iterator[tuple]:
    for problem in SINGLE:
        runs = (openturns(problem(), algorithm, seeds) for algorithm in ALGORITHMS)
        yield problem().name, *(f"{percent(error)} at {calls:,}" for error, calls in runs)


def _cost(problem: Callable[[], Problem], method: str, budget: int) -> tuple:
    seconds = trials(problem, method, budget, seeds=1).seconds
    megabytes = peak_megabytes()
    return problem().name, f"`{method}`", budget, f"{seconds:.1f} s", f"{megabytes} MB"


def cost_rows() -> Iterator[tuple]:
    sizes = [(problems.quadratic, budget) for budget in (600, 5000, 20_000)]
    for method in ("auto", "kde-ais"):
        for problem, budget in [*sizes, (HARDER[-1], 600), (problems.exponential, 600)]:
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # for its own peak memory
                yield fresh.submit(_cost, problem, method, budget).result()


def main() -> None:
    options = arguments(__doc__, [*CASES, "useless", "peer", "cost"], seeds=50)
    for part in options.parts:
        seeds = round(options.seeds * FEWER_SEEDS.get(part, 1))
        if part in CASES:
            done: list[Trials] = []
            print_table(HEADER, rows(CASES[part], seeds, options.jobs, done))
            covered = np.concatenate([t.covered for t in done])
            print(f"\n{covered.sum()} of {len(covered)} intervals covered.")
        elif part == "useless":
            header = ("problem", "LF", "error", "with no LF", "ratio", "warned")
            print_table(header, useless_rows(seeds, options.jobs))
        elif part == "peer":
            print_table(("problem", *ALGORITHMS), peer_rows(seeds))
        else:
            print_table(("problem", "method", "budget", "processor time", "memory"), cost_rows())


if __name__ == "__main__":
    main()
