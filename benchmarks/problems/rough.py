"""Responses with kinks, jumps and noise, from their mathematical definitions. Failure is g <= 0.

Most parameters are ours, so no probability here is a paper's. Each reference probability comes
with its relative standard error.
"""

from functools import cache, partial

import numpy as np
from scipy import linalg, special, stats

from benchmarks.problems.engineering import gumbel, lognormal, normals
from mfhpc.arrays import Floats
from mfhpc.problems.base import Problem, vectorised

# Crack growth by Paris' law, in which ln C and m have a correlation of -0.9.
CRACK = [stats.expon(), stats.norm(60, 10), stats.norm(), stats.norm()]


def crack(x: Floats) -> Floats:
    """Return 50 mm less the crack's depth after 3e5 cycles. It stops at the wall, 100 mm."""
    first, stress, u, v = x.T
    m = 3.5 + 0.3 * u
    c = np.exp(-33 + 0.47 * (-0.9 * u + np.sqrt(0.19) * v))
    e = 1 - m / 2
    base = e * c * (np.abs(stress) * np.sqrt(np.pi)) ** m * 3e5 + np.maximum(first, 1e-12) ** e
    log_depth = np.where(base > 0, np.log(np.maximum(base, 1e-300)) / e, np.inf)
    return 50 - np.exp(np.minimum(log_depth, np.log(100)))


# A beam corrodes for 20 years under a Gaussian load process of 3,500 +- 700 N, with a correlation
# length of one year, in 30 terms.
BEAM = [lognormal(240e6, 0.1), lognormal(0.2, 0.05), lognormal(0.04, 0.1), *normals(30)]
_YEARS = np.linspace(0, 20, 121)
_VARIANCES, _MODES = np.linalg.eigh(np.exp(-((_YEARS[:, None] - _YEARS) ** 2)))
_LOAD = (_MODES * np.sign(_MODES[0]))[:, :-31:-1] * np.sqrt(_VARIANCES[:-31:-1])


def beam(x: Floats, step: int = 1) -> Floats:
    """Return the least margin of the moment, over every `step`-th of 121 times."""
    strength, b, h = x[:, :1], x[:, 1:2], x[:, 2:3]
    loss = 1e-4 * _YEARS[::step]
    force = 3500 + 700 * x[:, 3:] @ _LOAD[::step].T
    resistance = (b - loss) * (h - loss) ** 2 * strength / 4
    return (resistance - force * 5 / 4 - 78500 * b * h * 25 / 8).min(axis=1)


# A Daniels system: a brittle bundle of 20 Weibull wires that share a Gumbel load equally.
DANIELS = [*[stats.weibull_min(6)] * 20, gumbel(7.0, 0.56)]


def daniels(x: Floats) -> Floats:
    return (np.sort(x[:, :20], axis=1) * np.arange(20, 0, -1)).max(axis=1) - x[:, 20]


def daniels_lf(x: Floats) -> Floats:
    """Treat the wires as ductile, and scale their strength."""
    return 0.72 * x[:, :20].sum(axis=1) - x[:, 20]


# A flange leaks when three of its eight bolts yield under a common load.
BOLTS = [*[lognormal(100, 0.12)] * 8, lognormal(62, 0.08)]


def bolts(x: Floats) -> Floats:
    return np.sort(x[:, :8], axis=1)[:, 2] - x[:, 8]


@cache
def _field_basis(n: int) -> Floats:
    """Return 60 modes of a field with exponential covariance of length 0.3, on n by n cells."""
    places = (np.arange(96) + 0.5) / 96
    variances, modes = np.linalg.eigh(np.exp(-np.abs(places[:, None] - places) / 0.3))
    variances, modes = variances[::-1][:30], (modes * np.sign(modes[0]))[:, ::-1][:, :30]
    largest = np.argsort(-np.outer(variances, variances).ravel().round(9), kind="stable")[:60]
    i, j = np.unravel_index(largest, (30, 30))
    coarse = (modes * np.sqrt(variances)).reshape(n, -1, 30).mean(axis=1)
    return (coarse[:, None, i] * coarse[None, :, j]).reshape(n * n, 60)


def _darcy(u: Floats, n: int) -> tuple[Floats, Floats]:
    """Solve Darcy flow through a lognormal field by finite volumes, with n cells on a side.

    Returns the total flow and the largest exit gradient.
    """
    k = np.exp(u @ _field_basis(n).T).reshape(-1, n, n)
    along, across = 2 / (1 / k[:, 1:] + 1 / k[:, :-1]), 2 / (1 / k[:, :, 1:] + 1 / k[:, :, :-1])
    diagonal, a, c, source = (np.zeros_like(k) for _ in range(4))
    a[:, :-1], c[:, :, :-1] = along, across
    diagonal += a + c
    diagonal[:, 1:] += along
    diagonal[:, :, 1:] += across
    diagonal[:, [0, -1]] += 2 * k[:, [0, -1]]
    source[:, 0] = 2 * k[:, 0]
    head, band = np.empty((len(k), n)), np.zeros((n + 1, n * n))
    for s in range(len(k)):
        band[0], band[1], band[n] = diagonal[s].ravel(), -c[s].ravel(), -a[s].ravel()
        head[s] = linalg.lapack.dpbsv(band, source[s].ravel(), lower=1)[1][-n:]
    return (2 * k[:, -1] * head).sum(axis=1), 2 * n * head.max(axis=1)


def seepage(u: Floats, n: int = 24) -> Floats:
    return 5.0 - _darcy(u, n)[0]


def piping(u: Floats, n: int = 24) -> Floats:
    return 6.5 - _darcy(u, n)[1]


# A von Mises truss of 5 m and 10 degrees snaps through. Its deflection then jumps from 0.37 m to
# 1.9 m, and the limit is 1 m.
SNAP = [gumbel(180e3, 36e3), lognormal(210e9, 0.1), stats.norm(1e-3, 5e-5)]
_FIRST_ANGLE = np.radians(10)
_CRITICAL_ANGLE = np.arccos(np.cos(_FIRST_ANGLE) ** (1 / 3))


def _carried(angle: Floats) -> Floats:
    return 2 * np.tan(angle) * (np.cos(angle) - np.cos(_FIRST_ANGLE))


def snap(x: Floats) -> Floats:
    load = x[:, 0] / (x[:, 1] * x[:, 2])
    through = load > _carried(_CRITICAL_ANGLE)
    low, high = np.where(through, -1.2, _CRITICAL_ANGLE), np.where(through, -_FIRST_ANGLE, 1.0)
    for _ in range(45):
        middle = (low + high) / 2
        more = _carried(middle) > load
        low, high = np.where(more, middle, low), np.where(more, high, middle)
    return 1.0 - 5 * np.cos(_FIRST_ANGLE) * (np.tan(_FIRST_ANGLE) - np.tan(low))


# A stochastic simulator: a beam whose Young's modulus is drawn inside the model.
STOCHASTIC = [lognormal(0.15, 0.05), lognormal(0.3, 0.05), lognormal(5, 0.01), lognormal(1e4, 0.2)]


def stochastic(x: Floats) -> Floats:
    """Take the scatter from far digits of the inputs, so that a campaign can be repeated."""
    b, h, span, load = x.T
    s = np.sqrt(np.log1p(0.15**2))
    scatter = special.ndtri(np.clip(1e5 * load % 1, 1e-12, 1 - 1e-12))
    young = 3e10 * np.exp(s * scatter - s * s / 2)
    return 0.02 - 5 * load * span**4 / (32 * young * b * h**3)


_MESHES = [(partial(seepage, n=n), (n / 24) ** 3) for n in (12, 6, 3)]
# By name: the inputs, HF, each LF model with its cost, P, and the relative standard error of P.
PROBLEMS = {
    "crack-4": (CRACK, crack, [], 1.600e-3, 0.0015),
    "beam-33": (BEAM, beam, [(partial(beam, step=12), 0.02)], 2.571e-4, 0.0044),
    "daniels-21": (DANIELS, daniels, [(daniels_lf, 0.02)], 3.503e-6, 0.0087),
    "bolts-9": (BOLTS, bolts, [], 9.129e-6, 0),
    "seepage-60": (normals(60), seepage, _MESHES, 1.26e-4, 0.02),
    "piping-60": (normals(60), piping, [(partial(piping, n=6), 0.02)], 2.763e-4, 0.029),
    "snap-3": (SNAP, snap, [], 2.670e-4, 0.0036),
    "stochastic-4": (STOCHASTIC, stochastic, [], 1.019e-3, 0),
}


def problem(name: str) -> Problem:
    marginals, high, lows, probability, _ = PROBLEMS[name]
    names = ["lf"] if len(lows) == 1 else [f"lf{i + 1}" for i in range(len(lows))]
    models = {"hf": vectorised(high)} | {
        n: vectorised(*v) for n, v in zip(names, lows, strict=True)
    }
    return Problem(name, {f"x{i}": each for i, each in enumerate(marginals)}, models, probability)
