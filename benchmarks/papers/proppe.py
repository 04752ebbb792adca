"""Proppe's Tables 1 to 4, on the circle and its polygons. The paper's figures are in brackets."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np

from benchmarks.runner import Table, over_seeds, percent
from benchmarks.trials import Trials, trials
from mfhpc import problems
from mfhpc.sampling.densities.gaussians import fit

RADII = (1, 3, 5)
RUNS = 20_000
PAPERS_RUNS = 50_000  # it gives this number for Table 4 only
CHEAP = 0.01
HIERARCHY = {1: 0.001, 2: 0.01, 4: 0.1}  # the polygons' orders and costs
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


def _single(radius: float, n: int, seeds: int) -> tuple[float, ...]:
    done = trials(partial(problems.polygon, radius, n), "cross-entropy", RUNS, seeds)
    return _against_circle(done, radius), 1000 * done.reported


def _difference(radius: float, n: int, seeds: int) -> tuple[float, ...]:
    problem = partial(problems.polygon, radius, n + 1, [n], 10 * CHEAP / n)
    done, term = trials(problem, "telescoping", RUNS, seeds), f"hf less n{n}"
    size = -np.mean([r.diagnostics["terms"][term] for r in done.results])
    cov = np.median([r.diagnostics["deviations"][term] for r in done.results]) / size
    return size, 1000 * cov, 1000 * cov * math.sqrt(done.calls() / PAPERS_RUNS)


def _weighted(radius: float, n: int, seeds: int) -> tuple[float, ...]:
    """As in the paper, each order up to n has a density, and a full set of HF runs on it."""
    problem = partial(problems.polygon, radius, n, range(1, n + 1), CHEAP)
    done = trials(problem, "weighted-fusion", {"total": 9 * RUNS, "n_q": n * RUNS}, seeds)
    return _against_circle(done, radius), 1000 * done.reported


def _regression(radius: float, n: int, seeds: int) -> tuple[float, ...]:
    """The paper's 100 runs of order n + 1, among about 50,000 of order n."""
    problem = partial(problems.polygon, radius, n + 1, [n], CHEAP / n)
    done = trials(problem, "regression-fusion", {"total": 800, "n_q": 100}, seeds)
    spread = done.ratios.std(ddof=1) / done.ratios.mean()
    return (
        _against_circle(done, radius),
        1000 * spread,
        100 * np.nanmean(done.diagnostic("r_squared")),
    )


def _by_highest_weights(radius: float, n: int, runs: int, seed: int) -> tuple[float, float]:
    """The paper's own rule, on a mixture with no defensive share. P and R^2."""
    models, rng = problems.polygon(radius, n + 1, [n]).models, np.random.default_rng(seed)
    high, low = (model.kind_keys.python for model in models.values())
    # Exact draws from beyond the circle that the polygon holds, of which its failures are a part.
    inner, angle = radius * math.cos(math.pi / (4 * n)), rng.uniform(0, 2 * math.pi, 2000)
    u = (
        np.sqrt(inner**2 + rng.exponential(2, (len(angle), 1)))
        * np.c_[np.cos(angle), np.sin(angle)]
    )
    u = u[low(u) <= 0]
    density = fit(rng, u, np.ones(len(u)))
    u = density.draw(rng, runs)
    weights, g = density.weights(u), low(u)
    top = np.argsort(weights)[-100:]
    x, y = g[top], high(u[top])
    failed = np.polyval(np.polyfit(x, y, 1), g) <= 0
    return float(np.mean(weights * failed)), float(np.corrcoef(x, y)[0, 1] ** 2)


def _papers_rule(radius: float, n: int, seeds: int) -> tuple[float, ...]:
    p, r_squared = np.transpose(
        over_seeds(_by_highest_weights, radius, n, PAPERS_RUNS, seeds=seeds)
    )
    error = p.mean() / problems.circle(radius).probability - 1
    return 100 * error, 1000 * p.std(ddof=1) / p.mean(), 100 * r_squared.mean()


def _number(value: float) -> str:
    return (
        f"{value:.0f}"
        if abs(value) >= 10
        else f"{value:.2g}"
        if abs(value) >= 0.1
        else f"{value:.1e}"
    )


def _table(case: Callable[..., tuple[float, ...]], paper: dict, columns: list[str]) -> Table:
    """Build a table with a row for each of the paper's orders, and `columns` for each radius."""

    def row(n: int, seeds: int) -> Iterator[object]:
        yield n
        for radius, cells in zip(RADII, paper[n], strict=True):
            for ours, theirs in zip_longest(case(radius, n, seeds), cells):
                yield _number(ours) + ("" if theirs is None else f" ({theirs:g})")

    header = ["n", *(f"r = {r}: {column}" for r in RADII for column in columns)]
    return Table(header, lambda seeds: (list(row(n, seeds)) for n in paper), 20)


def _polygons() -> problems.Problem:
    circle, models = problems.circle(3, ()), {}
    for n, cost in HIERARCHY.items():
        models |= problems.circle(3, [n], cost / n).models
    return replace(circle, models=models)


def hierarchy_rows(seeds: int) -> Iterator[list[object]]:
    """Try Eq. 3, for which the paper has no example, on a circle and three of its polygons."""
    for models in (["n1"], ["n2"], ["n4"], ["n1", "n2", "n4"]):
        method = {"name": "regression-fusion", "models": models}
        done = trials(_polygons, method, 300, seeds)
        figures = percent(done.error), percent(done.reported), done.bias
        yield [", ".join(models), done.calls(), *figures, percent(done.covered.mean())]


ERROR, COV = "error, %", "1000 CoV"
TABLES: dict[str, Table] = {
    "proppe-1": _table(_single, TABLE_1, [ERROR, COV]),
    "proppe-2": _table(_difference, TABLE_2, ["difference", COV, "at 50,000 runs"]),
    "proppe-3": _table(_weighted, TABLE_3, [ERROR, COV]),
    "proppe-4": _table(_regression, TABLE_4, [ERROR, COV, "R², %"]),
    "proppe-rule": _table(_papers_rule, TABLE_4, [ERROR, COV, "R², %"]),
    "hierarchy": Table(
        ("`models`", "HF runs", "error", "claimed", "bias", "coverage"), hierarchy_rows, 60
    ),
}
