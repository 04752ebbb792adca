"""Measures `auto` and `kde-ais`: error, coverage and time, beside other methods and libraries."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np

import mfhpc
from benchmarks import runner
from benchmarks.cvis import SINGLE
from benchmarks.peer import openturns, pystra
from benchmarks.problems import awkward, engineering, hidden, rough, thinking
from benchmarks.problems.harder import HARDER, misled, peaks
from benchmarks.problems.others import OTHERS
from benchmarks.runner import Table, percent
from benchmarks.trials import Trials, peak_megabytes, trials
from mfhpc import problems
from mfhpc.errors import StudyError
from mfhpc.problems import Problem

Case = tuple[Callable[[], Problem], Any]  # a problem and its budget


def structure(name: str, budget: Any, lf_cost: float | None = None) -> Case:
    return partial(engineering.problem, name, lf_cost), budget


DYNAMICS = [
    structure("bouc-wen-300", 500, 0.02),
    structure("bouc-wen-300", 500, 0.002),
    structure("passage-1501", 500, 0.02),
    structure("passage-1501", 2000, 0.02),
    structure("duffing-100", 500, 0.02),
]
FEW_RUNS = {"pulse-6": 30, "truss-10": 60, "frame-21": 100, "damped-8-rare": 100}
FEW = [structure(name, n, cost) for name, n in FEW_RUNS.items() for cost in (None, 0.02)]
FEW.insert(4, structure("truss-10", 60, 0.2))
AWKWARD = [(partial(awkward.problem, name), 500) for name in awkward.CASES]
PUBLISHED = [(partial(problems.quadratic, *lf), 600) for lf in ((-1, 0), (1, 1), (2, 2))]
PUBLISHED += [(problems.four_branch, 600)]
LARGE = [
    (partial(problems.building, 0.01), 3000),
    (problems.building, 10_000),
    (problems.exponential, 600),
    (problems.heat, 1000),
]
ROUGH_BUDGETS = {"snap-3": 100, "crack-4": 100, "seepage-60": 100, "beam-33": 150}
ROUGH = [(partial(rough.problem, name), ROUGH_BUDGETS.get(name, 200)) for name in rough.PROBLEMS]
FOR_RIVALS = [DYNAMICS[0], DYNAMICS[2], DYNAMICS[4], FEW[-1], FEW[6]]
UNAIDED = [
    structure("bouc-wen-300", 500),
    structure("passage-1501", 500),
    structure("passage-1501", 2000),
    (partial(peaks, 30), 2000),
    (partial(problems.plane, 300, 3.5), 500),
]
ERRORS = ("problem", "LF cost", "budget", "error", "bias", "coverage", "HF runs")


def lf_costs(problem: Problem) -> str:
    costs = [f"{model.cost:.2g}" for name, model in problem.models.items() if name != "hf"]
    return ", ".join(costs) or "no LF"


def error_rows(cases: Sequence[Case], method: str, seeds: int) -> Iterator[tuple]:
    for problem, budget in cases:
        t = trials(problem, method, budget, seeds)
        figures = percent(t.error), t.bias, percent(t.covered.mean()), t.calls()
        yield problem().name, lf_costs(problem()), budget, *figures


def errors(cases: Sequence[Case], seeds: int, method: str = "auto") -> Table:
    return Table(ERRORS, partial(error_rows, cases, method), seeds)


def rival_rows(seeds: int) -> Iterator[tuple]:
    for problem, budget in FOR_RIVALS:
        found = []
        for given, method in ((problem, "cvis"), (partial(misled, problem, "none"), "subset")):
            try:
                found.append(percent(trials(given, method, budget, seeds).error))
            except StudyError:
                found.append("refused")
        yield problem().name, budget, *found


def silent_misses(t: Trials) -> int:
    """Count the intervals that missed, without a warning that they were widened."""
    warned = [any("interval was widened" in w for w in result.warnings) for result in t.results]
    return int(np.sum(~t.covered & ~np.array(warned)))


def hidden_rows(seeds: int) -> Iterator[tuple]:
    for kind in hidden.KINDS:
        each = (
            trials(partial(hidden.problem, kind, cost), "auto", budget, seeds)
            for cost, budget in ((0.02, 100), (None, 100), (None, 300))
        )
        yield kind, *(f"{percent(t.error)}; {silent_misses(t)}" for t in each)


def unaided_rows(seeds: int) -> Iterator[tuple]:
    for problem, budget in UNAIDED:
        ours, theirs = (trials(problem, method, budget, seeds) for method in ("auto", "subset"))
        over = np.mean(["subset simulation" in r.diagnostics["summary"] for r in ours.results])
        shares = ours.error, theirs.error, ours.covered.mean(), over
        yield problem().name, budget, *map(percent, shares)


def target_rows(seeds: int) -> Iterator[tuple]:
    problem, budget = structure("truss-10", {"total": 1000, "target_cov": 0.05})
    t = trials(problem, "auto", budget, seeds)
    most = max(result.calls["hf"] for result in t.results)
    yield problem().name, t.calls(), most, percent(t.error), percent(t.covered.mean())


def useless_rows(seeds: int) -> Iterator[tuple]:
    for base in (problems.quadratic, problems.four_branch):
        kinds = "none", "noise", "opposite"
        each = (trials(partial(misled, base, kind), "auto", 600, seeds) for kind in kinds)
        yield base().name, *(percent(t.error) for t in each)


def pystra_rows(seeds: int) -> Iterator[tuple]:
    for name, budget in FEW_RUNS.items():
        error, _ = pystra(partial(engineering.problem, name), budget, seeds)
        yield name, budget, percent(error)


def openturns_rows(seeds: int) -> Iterator[tuple]:
    for problem in SINGLE:
        each = (openturns(problem, algorithm, seeds) for algorithm in ("NAIS", "cross-entropy"))
        yield problem().name, *(f"{percent(error)} at {calls:,}" for error, calls in each)


def _cost(name: str) -> tuple[str, str]:
    mfhpc.run(problems.quadratic().study("mc", 1000))  # This imports what a campaign needs.
    study, start = thinking.STUDIES[name](), time.process_time()
    mfhpc.run(study)
    return f"{time.process_time() - start:.1f} s", f"{peak_megabytes():,} MB"


def cost_rows(seeds: int) -> Iterator[tuple]:
    for name in thinking.STUDIES:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # It has its own peak memory.
            yield name, *fresh.submit(_cost, name).result()


WITHOUT_LF = [(partial(misled, problem, "none"), 500) for problem in SINGLE]
TABLES = {
    "few": errors(FEW, 30),
    "dynamics": errors(DYNAMICS, 30),
    "awkward": errors(AWKWARD, 30),
    "published": errors(PUBLISHED, 30),
    "harder": errors([*((p, 600) for p in HARDER), *((p, 300) for p in OTHERS)], 10),
    "large": errors(LARGE, 10),
    "cavity": errors([(problems.cavity, 5000)], 3),
    "rough": errors(ROUGH, 15),
    "kde-ais": errors([*WITHOUT_LF, *FOR_RIVALS], 10, "kde-ais"),
    "hidden": Table(
        ("second mode", "with LF, budget 100", "no LF, 100", "no LF, 300"), hidden_rows, 20
    ),
    "useless": Table(("problem", "no LF", "noise", "the opposite side"), useless_rows, 10),
    "target": Table(("problem", "mean HF runs", "most", "error", "coverage"), target_rows, 30),
    "unaided": Table(
        ("problem", "budget", "`auto`", "`subset`", "coverage of `auto`", "handed over"),
        unaided_rows,
        30,
    ),
    "rivals": Table(("problem", "budget", "`cvis`", "`subset`"), rival_rows, 10),
    "pystra": Table(("problem", "HF runs", "Pystra"), pystra_rows, 5),
    "openturns": Table(("problem", "NAIS", "cross-entropy"), openturns_rows, 20),
    "cost": Table(("campaign", "processor time", "memory"), cost_rows),
}

if __name__ == "__main__":
    runner.main("adaptive", __doc__, TABLES)
