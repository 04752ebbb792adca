"""Proppe's Tables 1 to 4, on the circle and its polygons. The paper's figures are in brackets."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.trials import Trials, print_table, trials
from mfhpc import problems

RADII = (1, 3, 5)
RUNS = 20_000
CHEAP = 0.01
# For each order, and in it for each radius: the error against the circle in %, and 1000 CoV.
TABLE_1 = {
    1: [(20, 1), (499, 2), (21510, 22)],
    2: [(5, 1), (59, 6), (291, 17)],
    3: [(2, 2), (23, 6), (81, 10)],
    4: [(1, 2), (12, 5), (39, 6)],
    5: [(1, 2), (8, 5), (23, 7)],
}
TABLE_2 = {  # the size of the difference to the next order in place of the error
    1: [(1e-1, 3), (5e-2, 3), (8e-4, 10)],
    2: [(2e-2, 7), (5e-3, 8), (9e-6, 8)],
    3: [(8e-3, 15), (2e-3, 14), (2e-6, 23)],
    4: [(4e-3, 24), (8e-4, 21), (9e-7, 32)],
}
TABLE_3 = {
    2: [(5, 1.4), (59, 4), (293, 20)],
    3: [(2, 1), (23, 4), (81, 10)],
    4: [(1, 1), (12, 3), (39, 5)],
    5: [(1, 0.8), (8, 3), (23, 5)],
}
TABLE_4 = {  # and R^2 in %
    1: [(4, 22, 85), (42, 390, 36), (68, 2200, 25)],
    2: [(2, 6, 99), (10, 110, 76), (30, 400, 60)],
    3: [(1, 4, 100), (7, 50, 93), (12, 100, 87)],
    4: [(1, 2, 100), (5, 20, 97), (7, 100, 91)],
    5: [(1, 2, 100), (5, 20, 99), (6, 100, 94)],
}


def _against_circle(done: Trials, radius: float) -> float:
    return 100 * (done.truth * done.ratios.mean() / problems.circle(radius).probability - 1)


def _single(radius: float, n: int, seeds: int, jobs: int) -> tuple[float, ...]:
    done = trials(partial(problems.polygon, radius, n), "cross-entropy", RUNS, seeds, jobs)
    return _against_circle(done, radius), 1000 * done.reported


def _difference(radius: float, n: int, seeds: int, jobs: int) -> tuple[float, ...]:
    problem = partial(problems.polygon, radius, n + 1, [n], 10 * CHEAP / n)
    done, term = trials(problem, "telescoping", RUNS, seeds, jobs), f"hf less n{n}"
    size = -np.mean([r.diagnostics["terms"][term] for r in done.results])
    return size, 1000 * np.median([r.diagnostics["deviations"][term] for r in done.results]) / size


def _weighted(radius: float, n: int, seeds: int, jobs: int) -> tuple[float, ...]:
    """As in the paper, each order up to n has a density, and a full set of HF runs on it."""
    problem = partial(problems.polygon, radius, n, range(1, n + 1), CHEAP)
    done = trials(problem, "weighted-fusion", {"total": 9 * RUNS, "n_q": n * RUNS}, seeds, jobs)
    return _against_circle(done, radius), 1000 * done.reported


def _regression(radius: float, n: int, seeds: int, jobs: int) -> tuple[float, ...]:
    """The paper's 100 runs of order n + 1, among about 50,000 of order n."""
    problem = partial(problems.polygon, radius, n + 1, [n], CHEAP / n)
    done = trials(problem, "regression-fusion", {"total": 800, "n_q": 100}, seeds, jobs)
    spread = done.ratios.std(ddof=1) / done.ratios.mean()
    return (
        _against_circle(done, radius),
        1000 * spread,
        100 * np.nanmean(done.diagnostic("r_squared")),
    )


def _number(value: float) -> str:
    return (
        f"{value:.0f}"
        if abs(value) >= 10
        else f"{value:.2g}"
        if abs(value) >= 0.1
        else f"{value:.1e}"
    )


def tables(seeds: int, jobs: int) -> None:
    cases: list[tuple[str, Callable[..., tuple[float, ...]], dict, list[str]]] = [
        ("cross-entropy", _single, TABLE_1, ["error, %", "1000 CoV"]),
        ("telescoping", _difference, TABLE_2, ["difference", "1000 CoV"]),
        ("weighted-fusion", _weighted, TABLE_3, ["error, %", "1000 CoV"]),
        ("regression-fusion", _regression, TABLE_4, ["error, %", "1000 CoV", "R², %"]),
    ]
    for name, case, paper, columns in cases:
        print(f"\n{name}")
        rows = (
            [n]
            + [
                f"{_number(ours)} ({theirs:g})"
                for radius, cells in zip(RADII, paper[n], strict=True)
                for ours, theirs in zip(
                    case(radius, n, max(2, seeds // 12), jobs), cells, strict=True
                )
            ]
            for n in paper
        )
        print_table(["n", *(f"r = {r}: {column}" for r in RADII for column in columns)], rows)
