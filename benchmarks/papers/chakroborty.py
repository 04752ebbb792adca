"""The CVIS paper's Table 4, on the building, and its Table 6, on the cavity."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from benchmarks.runner import Table, measure, percent
from benchmarks.trials import trials
from mfhpc import problems
from mfhpc.arrays import Floats
from mfhpc.problems.base import kit_function

# The options, then the paper's mean, sample CoV and mean estimated CoV.
TABLE_4 = {
    "cvis": ({"samples_per_level": 5000}, "4.26e-03", "12.7 %", "13.5 %"),
    "mfis": ({"samples_per_level": 2500, "density": "logistic"}, "4.33e-03", "13.8 %", "11.4 %"),
    "e-acv": ({"samples_per_level": 2500}, "4.30e-03", "13.5 %", "11.6 %"),
}
# By zeta: three correlations, kappa, and the largest g of LF where HF fails.
TABLE_6 = {
    1.0: (0.89, 0.26, 0.045, 1.99e-3, 0.286),
    1.5: (0.89, 0.26, 0.1, 0.984, 0.0542),
    2.0: (0.89, 0.26, 0.012, 1, 0),
}
POINTS, AT_RANDOM, LIKELIEST = 200_000, 2000, 1500


def building_rows(seeds: int) -> Iterator[list[object]]:
    for name, (options, mean, spread, claimed) in TABLE_4.items():
        method = {"name": name, "chains": 100, "chain_length": 400, "thin": 1, **options}
        done = trials(problems.building, method, 60_000, seeds)
        p = done.truth * done.ratios
        yield [
            *(name, done.calls(), done.calls("lf")),
            *(f"{p.mean():.2e} ± {p.std(ddof=1) / np.sqrt(len(p)):.0e}", mean),
            *(percent(p.std(ddof=1) / p.mean()), spread, percent(done.reported), claimed),
            percent(done.covered.mean()),
        ]


def _correlation(a: Floats, b: Floats, weights: Floats) -> float:
    covariance = np.cov(a, b, aweights=weights)
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1] or np.nan)


def _cubic(u: Floats) -> Floats:
    columns = np.column_stack([np.ones(len(u)), u]).T
    return np.array([a * b * c for a, b, c in combinations_with_replacement(columns, 3)]).T


def _sample_cavity(points: int, at_random: int, chosen: int) -> tuple[Floats, Floats, Floats]:
    """Return HF's and LF's responses, and weights, at a stratified sample of the paper's points.

    The models run at a random part, and then at the `chosen` points that a cubic fit to that part
    thinks likeliest to fail.
    """
    high, low = (kit_function("cavity", f"solver.py:{f}") for f in ("navier_stokes", "stokes"))
    u = np.random.default_rng(1).standard_normal((points, 6))
    x = problems.cavity().study("mc", 1).inputs.to_physical(u)
    speeds = np.array([high(point) for point in x[:at_random]])
    fitted = _cubic(u) @ np.linalg.lstsq(_cubic(u[:at_random]), speeds)[0]
    likeliest = np.argsort(-fitted)[:chosen]
    rest = np.setdiff1d(np.arange(at_random), likeliest)
    hf = np.append(speeds[rest], [high(point) for point in x[likeliest]])
    lf = np.array([low(point) for point in x[np.append(rest, likeliest)]])
    weights = np.append(np.full(len(rest), (points - chosen) / len(rest)), np.ones(chosen))
    return hf, lf, weights


def cavity_rows(_seeds: int) -> Iterator[list[object]]:
    """Yield Table 6, and then print the probability that the same sample gives."""
    [(hf, lf, weights)] = measure([partial(_sample_cavity, POINTS, AT_RANDOM, LIKELIEST)])
    failed = hf >= 0.75
    for zeta, paper in TABLE_6.items():
        lf_failed = zeta * lf >= 0.75
        ours = (
            _correlation(hf, lf, weights),
            _correlation(hf[failed], lf[failed], weights[failed]),
            _correlation(failed, lf_failed, weights),
            weights @ (failed & lf_failed) / (weights @ failed),
            max(0.75 - zeta * lf[failed].min(), 0),
        )
        texts = ("undefined" if np.isnan(value) else f"{value:.3g}" for value in ours)
        yield [zeta, *(f"{a} ({b:g})" for a, b in zip(texts, paper, strict=True))]
    print(
        f"\nP = {weights @ failed / POINTS:.2e} (paper 2.51e-03), from {failed.sum()} failures, "
        f"{failed[:-LIKELIEST].sum()} of them outside the likeliest points"
    )


BUILDING_HEADER = (
    *("method", "HF runs", "LF runs", "mean", "paper"),
    *("CoV", "paper", "reported CoV", "paper", "coverage"),
)
CAVITY_HEADER = ("zeta", "correlation", "where HF fails", "of the indicators", "kappa", "delta_L")
TABLES: dict[str, Table] = {
    "building": Table(BUILDING_HEADER, building_rows, 15),
    "cavity": Table(CAVITY_HEADER, cavity_rows),
}
