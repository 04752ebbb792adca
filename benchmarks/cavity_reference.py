"""The cavity's failure probability, found without any of mfhpc's estimators.

A polynomial fit is counted on scrambled Sobol points, and the solver corrects the count on a
sample of them that is stratified by distance from the limit.
"""

import itertools

import numpy as np
from scipy import special
from scipy.stats import qmc

from mfhpc import problems
from mfhpc.problems.base import kit_function

LIMIT, REPLICATES, POINTS, SOLVES = 0.75, 8, 2**21, 100


def monomials(x: np.ndarray, degree: int) -> np.ndarray:
    z = np.column_stack([np.log(x[:, :4]), np.log(x[:, 5] / x[:, 4]) / 2 + 2, np.ones(len(x))])
    terms = itertools.combinations_with_replacement(range(6), degree)
    return np.array([z[:, list(term)].prod(axis=1) for term in terms]).T


def main() -> None:
    inputs = problems.cavity().study("mc", 1).inputs
    solver = kit_function("cavity", "solver.py:navier_stokes")

    def points(seed: int, n: int) -> np.ndarray:
        return inputs.to_physical(special.ndtri(qmc.Sobol(6, rng=seed).random(n) + 2.0**-32))

    def solve(x: np.ndarray) -> np.ndarray:
        return np.array([solver(row) for row in x])

    x = points(100, 2**9)
    rough = np.linalg.lstsq(monomials(x, 2), solve(x))[0]
    x = points(101, 2**17)
    x = x[np.abs(monomials(x, 2) @ rough - LIMIT) < 0.06][:1000]
    fine = np.linalg.lstsq(monomials(x, 4), solve(x))[0]

    estimates = []
    for seed in range(REPLICATES):
        x, rng = points(seed, POINTS), np.random.default_rng(seed)
        margin = monomials(x, 2) @ rough - LIMIT
        near = np.abs(margin) < 0.06
        margin[near] = monomials(x[near], 4) @ fine - LIMIT
        failures = float((margin >= 0).sum())
        strata = np.digitize(np.abs(margin), [0.001, 0.004, 0.015, 0.05])
        for stratum in range(5):
            members = np.flatnonzero(strata == stratum)
            tried = rng.choice(members, SOLVES, replace=False)
            wrong = (solve(x[tried]) >= LIMIT).mean() - (margin[tried] >= 0).mean()
            failures += wrong * len(members)
        estimates.append(failures / POINTS)
    print(f"P = {np.mean(estimates):.4e} ± {np.std(estimates, ddof=1) / np.sqrt(REPLICATES):.1e}")


if __name__ == "__main__":
    main()
