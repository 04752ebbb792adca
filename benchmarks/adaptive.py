"""`auto` and `kde-ais`: error, coverage and cost, beside other methods, OpenTURNS and Pystra."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

from benchmarks.cvis import SINGLE
from benchmarks.peer import openturns, pystra
from benchmarks.problems import awkward, engineering, hidden
from benchmarks.problems.harder import HARDER, misled, peaks
from benchmarks.problems.others import OTHERS
from benchmarks.trials import Trials, arguments, peak_megabytes, percent, print_table, trials
from mfhpc import problems
from mfhpc.errors import StudyError
from mfhpc.problems import Problem

Case = tuple[Callable[[], Problem], str, int]

ALGORITHMS = ("NAIS", "cross-entropy")  # its subset simulation is in benchmarks.cvis
HEADER = ("problem", "method", "LF cost", "budget", "error", "bias", "coverage", "HF runs")
WILD = 3  # an estimate that is off by this factor
DYNAMICS = [
    ("bouc-wen-300", 0.02, 500),
    ("bouc-wen-300", 0.002, 500),
    ("passage-1501", 0.02, 500),
    ("passage-1501", 0.02, 2000),
    ("duffing-100", 0.02, 500),
]
FEW_RUNS = [
    ("damped-8-rare", 0.02, 100),
    ("pulse-6", None, 30),
    ("truss-10", None, 60),
    ("frame-21", None, 100),
]
AIDED = [
    ("pulse-6", 30, 0.02),
    ("truss-10", 60, 0.02),
    ("truss-10", 60, 0.2),
    ("frame-21", 100, 0.02),
    ("damped-8-rare", 100, 0.02),
]


def engineering_cases(table: list[tuple[str, float | None, int]]) -> list[Case]:
    return [(partial(engineering.problem, name, cost), "auto", n) for name, cost, n in table]


CASES: dict[str, list[Case]] = {
    "dynamics": engineering_cases(DYNAMICS),
    "few": engineering_cases(FEW_RUNS),
    "awkward": [(partial(awkward.problem, name), "auto", 500) for name in awkward.CASES],
    "others": [(problem, "auto", 300) for problem in OTHERS],
    "heat": [(problems.heat, method, 1000) for method in ("auto", "cvis")],
    "quadratic": [
        (partial(problems.quadratic, *lf), "auto", 600) for lf in ((-1, 0), (1, 1), (2, 2))
    ],
    "published": [
        (problems.four_branch, "auto", 600),
        *((partial(misled, problem, "none"), "kde-ais", 500) for problem in SINGLE),
    ],
    "large": [
        (partial(problems.building, 0.01), "auto", 3000),
        (problems.building, "auto", 10_000),
        (problems.exponential, "auto", 600),
    ],
    "cavity": [(problems.cavity, "auto", 5000)],
    "harder": [(problem, "auto", 600) for problem in HARDER],
}
# Shares of --seeds, for the parts whose models are slow or whose rows are many.
FEWER_SEEDS = dict.fromkeys(("large", "heat", "harder", "others", "useless", "rivals"), 1 / 3)
FEWER_SEEDS |= {"hidden": 2 / 3, "peer": 2 / 3, "pystra": 1 / 6, "cavity": 1 / 10}


def rows(cases: list[Case], seeds: int, jobs: int, done: list[Trials]) -> Iterator[tuple]:
    for problem, method, budget in cases:
        done.append(t := trials(problem, method, budget, seeds, jobs))
        cost = getattr(problem().models.get("lf"), "cost", "no LF")
        figures = percent(t.error), t.bias, percent(t.covered.mean()), t.calls()
        yield problem().name, f"`{method}`", cost, budget, *figures


def rival_rows(seeds: int, jobs: int) -> Iterator[tuple]:
    """The other methods, on the same budget."""
    for name, cost, budget in [DYNAMICS[0], DYNAMICS[2], DYNAMICS[4], *FEW_RUNS[::3]]:
        given, alone = (partial(engineering.problem, name, c) for c in (cost, None))
        errors = []
        for problem, method in (
            (given, "auto"),
            (given, "cvis"),
            (alone, "subset"),
            (given, "kde-ais"),
        ):
            try:
                errors.append(percent(trials(problem, method, budget, seeds, jobs).error))
            except StudyError:
                errors.append("refused")
        yield name, budget, *errors


def aided_rows(seeds: int, jobs: int) -> Iterator[tuple]:
    """What an LF model is worth, where the budget buys few of its runs."""
    for name, budget, cost in AIDED:
        given, alone = (
            trials(partial(engineering.problem, name, c), "auto", budget, seeds, jobs)
            for c in (cost, None)
        )
        shares = given.error, given.covered.mean(), alone.error
        yield name, cost, budget, *map(percent, shares)


def hidden_rows(seeds: int, jobs: int) -> Iterator[tuple]:
    for kind in hidden.KINDS:
        for cost, budget in ((0.02, 100), (None, 100), (None, 300)):
            t = trials(partial(hidden.problem, kind, cost), "auto", budget, seeds, jobs)
            warned = [any("interval was widened" in w for w in r.warnings) for r in t.results]
            shares = t.error, t.covered.mean(), np.mean(~t.covered & ~np.array(warned))
            yield kind, cost or "no LF", budget, *map(percent, shares)


def unaided_rows(seeds: int, jobs: int) -> Iterator[tuple]:
    """Many inputs and no LF model."""
    for problem, budget in (
        (partial(engineering.problem, "bouc-wen-300"), 500),
        (partial(engineering.problem, "passage-1501"), 500),
        (partial(engineering.problem, "passage-1501"), 2000),
        (partial(peaks, 30), 2000),
        (partial(problems.plane, 300, 3.5), 500),
    ):
        ours, theirs = (trials(problem, m, budget, seeds, jobs) for m in ("auto", "subset"))
        over = np.mean(["subset simulation" in r.diagnostics["summary"] for r in ours.results])
        shares = ours.error, theirs.error, ours.covered.mean(), over
        yield problem().name, budget, *map(percent, shares)


def pystra_rows(seeds: int, jobs: int) -> Iterator[tuple]:
    for name, _, budget in FEW_RUNS:
        problem = partial(engineering.problem, name)
        error, calls = pystra(problem(), budget, seeds)
        ours = trials(problem, "auto", budget, seeds, jobs)
        yield name, budget, percent(ours.error), f"{percent(error)} at {calls}"


def target_rows(seeds: int, jobs: int) -> Iterator[tuple]:
    budget = {"total": 1000, "target_cov": 0.05}
    t = trials(partial(engineering.problem, "truss-10"), "auto", budget, seeds, jobs)
    most = max(result.calls["hf"] for result in t.results)
    yield "truss-10", t.calls(), most, percent(t.error), percent(t.covered.mean())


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
    cases = [(problems.quadratic, budget) for budget in (600, 5000, 20_000)]
    cases += [(HARDER[-1], 600), (problems.exponential, 600)]
    cases += [(partial(engineering.problem, "passage-1501", 0.02), 600)]
    for problem, budget in cases:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # for its own peak memory
            yield fresh.submit(_cost, problem, "auto", budget).result()


def main() -> None:
    others = "rivals", "aided", "unaided", "hidden", "target", "useless", "peer", "pystra", "cost"
    options = arguments(__doc__, [*CASES, *others], seeds=30)
    for part in options.parts:
        seeds = round(options.seeds * FEWER_SEEDS.get(part, 1))
        if part in CASES:
            done: list[Trials] = []
            print_table(HEADER, rows(CASES[part], seeds, options.jobs, done))
            covered = np.concatenate([t.covered for t in done])
            ratios = np.concatenate([t.ratios for t in done])
            wild = np.count_nonzero((ratios > WILD) | (ratios < 1 / WILD))
            print(f"\n{covered.sum()} of {len(covered)} intervals covered.", end=" ")
            print(f"{wild} estimates were off by a factor of {WILD}.")
        elif part == "rivals":
            header = ("problem", "budget", "`auto`", "`cvis`", "`subset`", "`kde-ais`")
            print_table(header, rival_rows(seeds, options.jobs))
        elif part == "aided":
            header = ("problem", "LF cost", "budget", "error", "coverage", "with no LF")
            print_table(header, aided_rows(seeds, options.jobs))
        elif part == "hidden":
            header = ("second mode", "LF cost", "budget", "error", "coverage", "silent misses")
            print_table(header, hidden_rows(seeds, options.jobs))
        elif part == "unaided":
            header = ("problem", "budget", "`auto`", "`subset`", "coverage", "handed over")
            print_table(header, unaided_rows(seeds, options.jobs))
        elif part == "target":
            header = ("problem", "mean HF runs", "most", "error", "coverage")
            print_table(header, target_rows(seeds, options.jobs))
        elif part == "pystra":
            print_table(("problem", "budget", "`auto`", "Pystra"), pystra_rows(seeds, options.jobs))
        elif part == "useless":
            header = ("problem", "LF", "error", "with no LF", "ratio", "warned")
            print_table(header, useless_rows(seeds, options.jobs))
        elif part == "peer":
            print_table(("problem", *ALGORITHMS), peer_rows(seeds))
        else:
            print_table(("problem", "method", "budget", "processor time", "memory"), cost_rows())


if __name__ == "__main__":
    main()
