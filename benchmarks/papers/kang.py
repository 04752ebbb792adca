"""Kang's Tables 1 and 2: the linear limit state at P = 0.1. Then the same at P = 1e-4."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.runner import Table, percent
from benchmarks.trials import Trials, trials
from mfhpc import problems

# For each LF model: its correlation and weight, and the paper's runs and MSE by method.
STATISTICS = {"g2": (0.85, 0.7505), "g3": (0.65, 0.4806)}
RUNS = {"g2": "81, 929", "g3": "97, 2,635"}
MSE = {
    "g2": {"mfmc": 3.76e-4, "mf-bayes": 3.80e-4, "mf-log-bayes": 4.02e-4, "mfis": 3.70e-5},
    "g3": {"mfmc": 5.60e-4, "mf-bayes": 5.63e-4, "mf-log-bayes": 6.50e-4, "mfis": 1.84e-6},
}
FORMS = ("mfmc", "mf-bayes", "mf-log-bayes")
HALF_THE_BUDGET = {"g2": 2500, "g3": 50_000}
RARE, RARE_BUDGET = 1e-4, 20_000  # the paper's least probability and largest budget


def linear(lf: str, probability: float = 0.1) -> problems.Problem:
    return problems.linear(probability).with_lf(lf)


def mse(done: Trials) -> str:
    """With its standard error."""
    squares = (done.truth * (done.ratios - 1)) ** 2
    return f"{squares.mean():.2e} ± {squares.std() / np.sqrt(len(squares)):.1e}"


def statistics(lf: str, p: float) -> tuple[float, float]:
    """LF's probability and its weight by Eq. 40, where its failures hold HF's."""
    rho = STATISTICS[lf][0]
    p_l = 1 / (1 + (1 - p) / p * rho**2)
    return p_l, rho * math.sqrt(p * (1 - p) / p_l / (1 - p_l))


def formulas(lf: str, p: float, n_1: int, n_2: int) -> dict[str, np.ndarray]:
    """The paper's estimates, on a million sets of counts that are drawn without mfhpc."""
    (p_l, alpha), rng, size = statistics(lf, p), np.random.default_rng(1), 10**6
    high, low_only, _ = rng.multinomial(n_1, [p, p_l - p, 1 - p_l], size).T
    counts = np.array([high, high + low_only + rng.binomial(n_2 - n_1, p_l, size), high + low_only])
    runs, factors = np.array([[n_1], [n_2], [n_1]]), np.array([1, alpha, -alpha])
    posterior = (counts + 1) / (runs + 2)
    estimates = factors @ (counts / runs), factors @ posterior, np.exp(factors @ np.log(posterior))
    return dict(zip(FORMS, estimates, strict=True))


def standard_rows(seeds: int) -> Iterator[list[object]]:
    """Yield Tables 1 and 2, and then print the MSE that the paper's formulas should have."""
    done = trials(problems.linear, "mc", 100, seeds)
    yield ["", "mc", done.calls(), "100", mse(done), "9.01e-04", percent(done.covered.mean())]
    for lf, (rho, alpha) in STATISTICS.items():
        given = {"correlations": {lf: rho}, "alphas": {lf: alpha}}
        cases = [(name, given) for name in FORMS]
        for name, options in (*cases, ("mfmc", {})):
            done = trials(partial(linear, lf), {"name": name, **options}, 100, seeds)
            runs, paper = (RUNS[lf], f"{MSE[lf][name]:.2e}") if options else ("", "")
            label = name if options else "mfmc, paying for its pilot"
            ours = f"{done.calls()}, {done.calls(lf):,}"
            yield [lf, label, ours, runs, mse(done), paper, percent(done.covered.mean())]

    for lf, sizes in (("g2", (81, 929)), ("g3", (97, 2635))):
        found = formulas(lf, 0.1, *sizes).items()
        values = ", ".join(f"{name} {np.mean((p - 0.1) ** 2):.2e}" for name, p in found)
        print(f"\nExpected MSE with {lf}: {values}")


def rare_rows(seeds: int) -> Iterator[list[object]]:
    """Compare with the paper's formulas at P = 1e-4, since it has only plots there."""

    def row(lf: str, name: str, options: dict[str, object]) -> list[object]:
        problem, method = partial(linear, lf or "g2", RARE), {"name": name, **options}
        done = trials(problem, method, RARE_BUDGET, seeds)
        runs, n = [done.calls(), *([done.calls(lf)] if lf else [])], len(done.results)
        if lf:
            theirs = formulas(lf, RARE, *runs)[name]
        else:
            theirs = np.random.default_rng(1).binomial(RARE_BUDGET, RARE, 10**6) / RARE_BUDGET
        spread = np.std((done.ratios - 1) ** 2) / math.sqrt(n) / (2 * done.error)
        return [
            *(lf, name, ", ".join(f"{count:,}" for count in runs)),
            f"{100 * done.error:.0f} ± {100 * spread:.0f} %",
            percent(math.sqrt(np.mean((theirs / RARE - 1) ** 2))),
            *(done.bias, f"{100 * (theirs.mean() / RARE - 1):+.0f} %"),
            *(percent(np.mean(theirs < 0)), percent(done.covered.mean())),
        ]

    yield row("", "mc", {})
    for lf, (rho, _) in STATISTICS.items():
        given = {"correlations": {lf: rho}, "alphas": {lf: statistics(lf, RARE)[1]}}
        yield from (row(lf, name, given) for name in FORMS)


def importance_sampling_rows(seeds: int) -> Iterator[list[object]]:
    """Compare `mfis` with `mfcvis`. One seed gives both the same points, which sharpens that."""

    def row(p: float, lf: str, budget: dict[str, int]) -> list[object]:
        plain, controlled = (
            trials(partial(linear, lf, p), name, budget, seeds) for name in ("mfis", "mfcvis")
        )
        change = ((controlled.ratios - 1) ** 2 - (plain.ratios - 1) ** 2) / plain.error**2
        in_paper = p == 0.1 and "n_e" in budget
        return [
            *(
                "1e-4" if p == RARE else p,
                lf,
                budget["total"],
                budget.get("n_e", "free"),
                mse(plain),
            ),
            f"{MSE[lf]['mfis']:.2e}" if in_paper else "",
            *(percent(plain.error), percent(plain.covered.mean()), mse(controlled)),
            f"{100 * change.mean():+.0f} ± {100 * change.std() / np.sqrt(seeds):.0f} %",
        ]

    return (
        row(p, lf, budget)
        for p in (0.1, RARE)
        for lf, n_e in HALF_THE_BUDGET.items()
        for budget in ({"total": 100, "n_e": n_e}, {"total": 100})
    )


STANDARD_HEADER = ("LF", "method", "runs", "paper", "MSE", "paper", "coverage")
RARE_HEADER = (
    *("LF", "method", "runs", "error", "formula"),
    *("bias", "formula", "formula below 0", "coverage"),
)
SAMPLING_HEADER = (
    *("P", "LF", "budget", "n_e", "MSE of mfis", "paper"),
    *("error", "coverage", "MSE of mfcvis", "change"),
)
TABLES: dict[str, Table] = {
    "kang": Table(STANDARD_HEADER, standard_rows, 600),
    "kang-rare": Table(RARE_HEADER, rare_rows, 60),
    "kang-is": Table(SAMPLING_HEADER, importance_sampling_rows, 30),
}
