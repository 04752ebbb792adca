"""Kang's Tables 1 and 2: the linear limit state at P = 0.1, with a budget of 100."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.trials import Trials, percent, print_table, trials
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


def linear(lf: str) -> problems.Problem:
    return problems.linear().with_lf(lf)


def mse(done: Trials) -> str:
    """With its standard error."""
    squares = (done.truth * (done.ratios - 1)) ** 2
    return f"{squares.mean():.2e} ± {squares.std() / np.sqrt(len(squares)):.1e}"


def expected_mse(lf: str, n_1: int, n_2: int) -> dict[str, float]:
    """Of the paper's formulas, on a million sets of counts that are drawn without mfhpc."""
    (rho, alpha), rng, size = STATISTICS[lf], np.random.default_rng(1), 10**6
    p_l = 1 / (1 + 9 * rho**2)
    high, low_only, _ = rng.multinomial(n_1, [0.1, p_l - 0.1, 1 - p_l], size).T
    counts = np.array([high, high + low_only + rng.binomial(n_2 - n_1, p_l, size), high + low_only])
    runs, factors = np.array([[n_1], [n_2], [n_1]]), np.array([1, alpha, -alpha])
    posterior = (counts + 1) / (runs + 2)
    estimates = factors @ (counts / runs), factors @ posterior, np.exp(factors @ np.log(posterior))
    return {name: np.mean((p - 0.1) ** 2) for name, p in zip(FORMS, estimates, strict=True)}


def standard(seeds: int, jobs: int) -> None:
    def rows() -> Iterator[list[object]]:
        done = trials(problems.linear, "mc", 100, 10 * seeds, jobs)
        yield ["", "mc", done.calls(), "100", mse(done), "9.01e-04", percent(done.covered.mean())]
        for lf, (rho, alpha) in STATISTICS.items():
            given = {"correlations": {lf: rho}, "alphas": {lf: alpha}}
            cases = [(name, given) for name in FORMS]
            for name, options in (*cases, ("mfmc", {})):
                done = trials(partial(linear, lf), {"name": name, **options}, 100, 10 * seeds, jobs)
                runs, paper = (RUNS[lf], f"{MSE[lf][name]:.2e}") if options else ("", "")
                label = name if options else "mfmc, paying for its pilot"
                ours = f"{done.calls()}, {done.calls(lf):,}"
                yield [lf, label, ours, runs, mse(done), paper, percent(done.covered.mean())]

    print_table(["LF", "method", "runs", "paper", "MSE", "paper", "coverage"], rows())
    for lf, sizes in (("g2", (81, 929)), ("g3", (97, 2635))):
        values = ", ".join(f"{name} {mse:.2e}" for name, mse in expected_mse(lf, *sizes).items())
        print(f"\nExpected MSE with {lf}: {values}")


def importance_sampling(seeds: int, jobs: int) -> None:
    """With one seed, both methods draw the same points, so their difference is seen sharply."""

    def rows() -> Iterator[list[object]]:
        for lf, n_e in HALF_THE_BUDGET.items():
            for budget in ({"total": 100, "n_e": n_e}, {"total": 100}, {"total": 1000}):
                plain, controlled = (
                    trials(partial(linear, lf), name, budget, seeds, jobs)
                    for name in ("mfis", "mfcvis")
                )
                change = ((controlled.ratios - 1) ** 2 - (plain.ratios - 1) ** 2) / plain.error**2
                yield [
                    *(lf, budget["total"], budget.get("n_e", "free"), mse(plain)),
                    f"{MSE[lf]['mfis']:.2e}" if "n_e" in budget else "",
                    mse(controlled),
                    f"{100 * change.mean():+.0f} ± {100 * change.std() / np.sqrt(seeds):.0f} %",
                ]

    print_table(["LF", "budget", "n_e", "MSE of mfis", "paper", "MSE of mfcvis", "change"], rows())
