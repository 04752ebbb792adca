"""Engineering benchmarks of the reliability literature, from their mathematical definitions.

Each reference probability was computed on these very functions, and comes with its relative
standard error. The LF models, and the limits of the three systems under noise, are ours.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import signal, special, stats

from mfhpc.arrays import Floats, Ints
from mfhpc.problems.base import Problem, standard_normals, vectorised

Function = Callable[[Floats], Floats]


def lognormal(mean: float, cov: float) -> Any:
    s = np.sqrt(np.log1p(cov**2))
    return stats.lognorm(s, scale=mean * np.exp(-s * s / 2))


def gumbel(mean: float, sd: float) -> Any:
    scale = sd * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def normals(d: int) -> list[Any]:
    return [stats.norm()] * d


def in_blocks(size: int) -> Callable[[Function], Function]:
    """Bound the memory that a model takes, whatever n is."""

    def wrap(f: Function) -> Function:
        def blocked(x: Floats) -> Floats:
            x = np.atleast_2d(np.asarray(x, float))
            return np.concatenate(
                [f(x[i : i + size]) for i in range(0, len(x), size)] or [np.empty(0)]
            )

        blocked.__name__ = blocked.__qualname__ = f.__name__  # so that it pickles
        blocked.__doc__ = f.__doc__
        return blocked

    return wrap


# 23-bar Warren truss: span 24 m, height 2 m, loads on the six top nodes. It is statically
# determinate, so virtual work is exact. Inputs: E1, E2, A1, A2 (1 chords, 2 diagonals), P1..P6.
# Limit: 0.12 m.
_TOP = np.arange(2.0, 24, 4)
_CHORD_PIVOTS = np.arange(2.0, 24, 2)  # the node that faces each of the 11 chords
_DIAGONAL_MIDS = np.arange(1.0, 24, 2)


def _moment(at: Floats, load: Floats | float) -> Floats:
    return np.minimum(at, load) * (24 - np.maximum(at, load)) / 24


def _shear(at: Floats, load: Floats | float) -> Floats:
    return (at < load) - load / 24


_BY_CHORDS = _moment(_CHORD_PIVOTS, _TOP[:, None]) @ _moment(_CHORD_PIVOTS, 12.0) * 4 / 2**2
_BY_DIAGONALS = (
    _shear(_DIAGONAL_MIDS, _TOP[:, None]) @ _shear(_DIAGONAL_MIDS, 12.0) * 2 * np.sqrt(8)
)
_NEAR = np.minimum(_TOP, 24 - _TOP)
_BY_BEAM = _NEAR * (3 * 24**2 - 4 * _NEAR**2) / 48 / 2  # I = A1 h^2 / 2


def truss(x: Floats) -> Floats:
    p = x[:, 4:]
    return 0.12 - p @ _BY_CHORDS / (x[:, 0] * x[:, 2]) - p @ _BY_DIAGONALS / (x[:, 1] * x[:, 3])


def truss_lf(x: Floats) -> Floats:
    """An Euler beam: no strain in the diagonals."""
    return 0.12 - x[:, 4:] @ _BY_BEAM / (x[:, 0] * x[:, 2])


TRUSS = (
    [lognormal(2.1e11, 0.1)] * 2
    + [lognormal(2e-3, 0.1), lognormal(1e-3, 0.1)]
    + [gumbel(5e4, 7.5e3)] * 6
)


# Undamped oscillator under a rectangular pulse. Inputs: m, c1, c2, r, F1, t1.
def pulse(x: Floats) -> Floats:
    m, c1, c2, r, f, t = x.T
    return 3 * r - np.abs(2 * f / (c1 + c2) * np.sin(np.sqrt((c1 + c2) / m) * t / 2))


def pulse_lf(x: Floats) -> Floats:
    """The pulse as an impulse: sin(a) = a."""
    m, c1, c2, r, f, t = x.T
    return 3 * r - np.abs(f * t) / np.sqrt((c1 + c2) * m)


PULSE = [
    stats.norm(*p) for p in [(1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (0.6, 0.1), (1, 0.2)]
]


# Primary-secondary damped oscillator under white noise. Inputs: mp, ms, kp, ks, zp, zs, Fs, S0.
def damped(x: Floats, interaction: float = 1.0) -> Floats:
    mp, ms, kp, ks, zp, zs, fs, s0 = x.T
    wp, ws = np.sqrt(kp / mp), np.sqrt(ks / ms)
    wa, za = (wp + ws) / 2, (zp + zs) / 2
    tuning = zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + interaction * ms / mp * za**2
    square = np.pi * s0 * (zp * wp**3 + zs * ws**3) * wp / (16 * ws**3 * wa**4 * tuning)
    return fs - 3 * ks * np.sqrt(square)


def damped_lf(x: Floats) -> Floats:
    """Cascade analysis: the secondary mass does not act back on the primary. It is cautious."""
    return damped(x, 0.0)


def _damped_inputs(capacity: float) -> list[Any]:
    moments = [
        (1.5, 0.1),
        (0.01, 0.1),
        (1, 0.2),
        (0.01, 0.2),
        (0.05, 0.4),
        (0.02, 0.5),
        (capacity, 0.1),
        (100, 0.1),
    ]
    return [lognormal(*p) for p in moments]


# Three-bay, five-storey frame; kN and m; top drift limit 0.05 m. The 21 inputs are independent
# standard normals: frame_inputs applies the Gaussian copula and the marginals (3 lognormal loads;
# then 2 moduli, 8 inertias and 8 areas, normal and cut at 0). Sections 0-3 are columns C1-C4, and
# 4-7 beams B1-B4. The papers do not state their element. Timoshenko's (nu 0.3, shear area 5A/6)
# gives their P, and Euler's about 9.2e-4. That finding and the table of data are from
# github.com/osvo/ABSVR.
_F_MEAN = np.concatenate(
    [
        [133.454, 88.97, 71.175, 2.1738e7, 2.3796e7],
        [8.1344e-3, 1.1509e-2, 2.1375e-2, 2.5961e-2, 1.0812e-2, 1.4105e-2, 2.3279e-2, 2.5961e-2],
        [0.31256, 0.3721, 0.50606, 0.55815, 0.25302, 0.29117, 0.37303, 0.4186],
    ]
)
_F_SD = np.concatenate(
    [
        [40.04, 35.59, 28.47, 1.9152e6, 1.9152e6],
        [1.0834e-3, 1.298e-3, 2.5961e-3, 3.0288e-3, 2.5961e-3, 3.4615e-3, 5.6249e-3, 6.4902e-3],
        [0.055815, 0.07442, 0.093025, 0.11163, 0.093025, 0.10232, 0.12093, 0.19537],
    ]
)
FRAME_CORRELATION = np.eye(21)
FRAME_CORRELATION[3, 4] = FRAME_CORRELATION[4, 3] = 0.9
FRAME_CORRELATION[5:, 5:] = 0.13 + np.kron([[0.87, 0.82], [0.82, 0.87]], np.eye(8))
_F_ROOT = np.linalg.cholesky(FRAME_CORRELATION)
_STOREYS, _BAYS = np.array([16, 12, 12, 12, 12]) * 0.3048, np.array([25, 30, 25]) * 0.3048
_OUTER = [2, 1, 1, 0, 0]  # the section of the outer members by storey; inner ones are one size up


def frame_inputs(u: Floats) -> Floats:
    z = u @ _F_ROOT.T
    s = np.sqrt(np.log1p((_F_SD[:3] / _F_MEAN[:3]) ** 2))
    above = special.ndtr(-z[:, 3:]) * special.ndtr(_F_MEAN[3:] / _F_SD[3:])
    rest = np.maximum(_F_MEAN[3:] - _F_SD[3:] * special.ndtri(above), 1e-9 * _F_MEAN[3:])
    return np.hstack([_F_MEAN[:3] * np.exp(s * z[:, :3] - s * s / 2), rest])


def _frame_members() -> tuple[Ints, Floats, Floats]:
    """Each member's section and length, and the rows for its stretch and its two bending modes."""
    members = []
    for level in range(5):
        for j in range(4):
            members.append(
                (
                    _OUTER[level] + (j in (1, 2)),
                    _STOREYS[level],
                    4 * level + j,
                    4 * level + j + 4,
                    (0, 1),
                )
            )
        for j in range(3):
            members.append(
                (
                    4 + _OUTER[level] + (j == 1),
                    _BAYS[j],
                    4 * level + j + 4,
                    4 * level + j + 5,
                    (1, 0),
                )
            )
    rows = np.zeros((3, 35, 24, 3))
    for k, (_, length, a, b, (c, s)) in enumerate(members):
        rows[0, k, a], rows[0, k, b] = (-c, -s, 0), (c, s, 0)
        rows[1, k, a], rows[1, k, b] = (0, 0, 1), (0, 0, -1)
        rows[2, k, a], rows[2, k, b] = (
            (-2 * s / length, 2 * c / length, 1),
            (2 * s / length, -2 * c / length, 1),
        )
    return (
        np.array([m[0] for m in members]),
        np.array([m[1] for m in members]),
        rows[:, :, 4:].reshape(105, 60),
    )


_SECTION, _LENGTH, _MODES = _frame_members()
_TIED = np.zeros((5, 4, 3, 10))  # one sway and one joint rotation for each floor
for _i in range(5):
    _TIED[_i, :, 0, _i] = _TIED[_i, :, 2, 5 + _i] = 1
_TIED_MODES = _MODES @ _TIED.reshape(60, 10)


def _drift(u: Floats, modes: Floats, loaded: Ints, top: int, shear: float) -> Floats:
    x = frame_inputs(u)
    e, i, a = x[:, np.where(_SECTION < 4, 4, 3)], x[:, 5 + _SECTION], x[:, 13 + _SECTION]
    phi = shear * 12 * 2.6 * i / (5 / 6 * a * _LENGTH**2)
    k = np.hstack([e * a / _LENGTH, e * i / _LENGTH, 3 * e * i / _LENGTH / (1 + phi)])
    force = np.zeros((len(x), modes.shape[1], 1))
    force[:, loaded, 0] = x[:, [2, 1, 0, 0, 0]]
    return np.linalg.solve((modes.T * k[:, None, :]) @ modes, force)[:, top, 0]


@in_blocks(200)
def frame(u: Floats) -> Floats:
    return 0.05 - _drift(u, _MODES, np.arange(5) * 12, 57, 1.0)


@in_blocks(1000)
def frame_lf(u: Floats) -> Floats:
    """The substitute frame: 10 unknowns for 60, with no axial or shear strain."""
    return 0.05 - _drift(u, _TIED_MODES, np.arange(5), 4, 0.0)


# Linear oscillator (7.85 rad/s, 2 % damping) under white noise of spectral intensity 1, for 30 s in
# steps of 0.02 s, as in Au and Beck (2001). Failure is max |y| >= 2.0: the threshold is our choice
# from their range.
def linear_response(u: Floats, dt: float) -> Floats:
    w, z = 7.85, 0.02
    wd, decay = w * np.sqrt(1 - z * z), np.exp(-z * w * dt)
    gain = np.sqrt(2 * np.pi * dt) * decay * np.sin(wd * dt) / wd
    return signal.lfilter([0, gain], [1, -2 * decay * np.cos(wd * dt), decay**2], u, axis=1)


@in_blocks(1000)
def passage(u: Floats) -> Floats:
    return 2.0 - np.abs(linear_response(u, 0.02)).max(axis=1)


@in_blocks(1000)
def passage_lf(u: Floats) -> Floats:
    """Steps of 0.1 s, with the noise averaged over each."""
    return 2.0 - np.abs(
        linear_response(u[:, :1500].reshape(-1, 300, 5).sum(axis=2) / np.sqrt(5), 0.1)
    ).max(axis=1)


def _noise_basis(d: int, intensity: float, end: float, steps: int) -> Floats:
    """Ground acceleration at every half step: d / 2 cosines and as many sines, to 15 pi rad/s."""
    dw = 30 * np.pi / d
    angle = np.outer(np.linspace(0, end, 2 * steps + 1), dw * np.arange(1, d // 2 + 1))
    return np.sqrt(2 * intensity * dw) * np.hstack([np.cos(angle), np.sin(angle)])


def _runge_kutta(
    rate: Callable[..., Floats], state: Floats, ground: Floats, dt: float
) -> tuple[Floats, Floats]:
    """The last displacement, and the largest in size."""
    peak = np.zeros(state.shape[1])
    for i in range(0, len(ground) - 1, 2):
        a = rate(state, ground[i])
        b = rate(state + dt / 2 * a, ground[i + 1])
        c = rate(state + dt / 2 * b, ground[i + 1])
        state = state + dt / 6 * (a + 2 * (b + c) + rate(state + dt * c, ground[i + 2]))
        peak = np.maximum(peak, np.abs(state[0]))
    return state[0], peak


# Duffing oscillator: y'' + 0.2 pi y' + (2 pi)^2 (y + y^3) = -ground, y(0) = 0, y'(0) = 1.5, S0 =
# 0.005. Failure is y(2 s) outside (-0.06, 0.1): two design points on opposite sides.
_D_BASIS = {steps: _noise_basis(100, 0.005, 2.0, steps) for steps in (100, 40)}


def _duffing(u: Floats, steps: int, cubic: float) -> Floats:
    def rate(s: Floats, ground: Floats) -> Floats:
        return np.array(
            [s[1], -ground - 0.2 * np.pi * s[1] - 4 * np.pi**2 * s[0] * (1 + cubic * s[0] * s[0])]
        )

    y, _ = _runge_kutta(
        rate, np.array([[0.0], [1.5]]) + np.zeros(len(u)), _D_BASIS[steps] @ u.T, 2.0 / steps
    )
    return np.minimum(0.1 - y, y + 0.06)


@in_blocks(2000)
def duffing(u: Floats) -> Floats:
    return _duffing(u, 100, 1.0)


@in_blocks(2000)
def duffing_lf(u: Floats) -> Floats:
    """A linear spring, and 40 steps for 100."""
    return _duffing(u, 40, 0.0)


# Bouc-Wen oscillator: m 6e4 kg, k 5e6 N/m, 5 % damping, alpha 0.1, yield at 0.04 m, A 1, n 3, beta
# = gamma = 0.5, S0 = 0.03, for 8 s. Failure is max |y| >= BOUC_WEN_LIMIT: first passage and its
# threshold are our choices.
BOUC_WEN_LIMIT = 0.16
_B_BASIS = {steps: _noise_basis(300, 0.03, 8.0, steps) for steps in (400, 110)}


def _bouc_wen(u: Floats, steps: int) -> Floats:
    w2 = 5e6 / 6e4

    def rate(s: Floats, ground: Floats) -> Floats:
        y, v, z = s
        yielding = 0.5 * z * z * (np.abs(v) * z + v * np.abs(z))
        return np.array(
            [
                v,
                -ground - 0.1 * np.sqrt(w2) * v - w2 * (0.1 * y + 0.9 * 0.04 * z),
                (v - yielding) / 0.04,
            ]
        )

    def bounded(s: Floats, ground: Floats) -> Floats:
        # |z| <= 1 holds exactly, but a long step may overshoot and blow up.
        np.clip(s[2], -1, 1, out=s[2])
        return rate(s, ground)

    return (
        BOUC_WEN_LIMIT
        - _runge_kutta(bounded, np.zeros((3, len(u))), _B_BASIS[steps] @ u.T, 8.0 / steps)[1]
    )


@in_blocks(2000)
def bouc_wen(u: Floats) -> Floats:
    return _bouc_wen(u, 400)


@in_blocks(2000)
def bouc_wen_lf(u: Floats) -> Floats:
    """110 steps for 400."""
    return _bouc_wen(u, 110)


PROBLEMS = {
    "truss-10": (TRUSS, truss, truss_lf, 1.515e-3, 0.0016),
    "pulse-6": (PULSE, pulse, pulse_lf, 9.102e-6, 0.0017),
    "damped-8": (_damped_inputs(15), damped, damped_lf, 4.772e-3, 0.0020),
    "damped-8-rare": (_damped_inputs(27.5), damped, damped_lf, 3.798e-7, 0.0035),
    "frame-21": (normals(21), frame, frame_lf, 1.512e-3, 0.0017),
    "passage-1501": (normals(1501), passage, passage_lf, 1.235e-4, 0.0102),
    "duffing-100": (normals(100), duffing, duffing_lf, 1.523e-4, 0.0042),
    "bouc-wen-300": (normals(300), bouc_wen, bouc_wen_lf, 3.636e-4, 0.0153),
}


def problem(name: str, lf_cost: float | None = None) -> Problem:
    distributions, high, low, probability, _ = PROBLEMS[name]
    normal = all(
        distribution.dist.name == "norm" and not distribution.args for distribution in distributions
    )
    inputs = (
        standard_normals(len(distributions))
        if normal
        else {f"x{i}": distribution for i, distribution in enumerate(distributions)}
    )
    models = {"hf": vectorised(high)} | ({"lf": vectorised(low, lf_cost)} if lf_cost else {})
    return Problem(name, inputs, models, probability)
