"""A continuous distribution, perhaps truncated."""

import hashlib
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate, special, stats

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.study.distributions.families import is_built_in, parameters_of
from mfhpc.study.distributions.far_tail import FarTail
from mfhpc.study.distributions.marginal import Marginal

_Z_OF_AN_END = 5.0  # a design of experiments often has runs at the very ends of a range
_LEAST_MASS = 1e-250  # below this, a small share of it would underflow
_NODES = np.linspace(-12, 12, 1201)  # of the trapezoidal rule in z
_TRUSTED_Z = 7.5  # beyond this, many of SciPy's quantiles are round-off
_FEW_NODES = np.linspace(-5, 5, 31)  # for a distribution whose every quantile takes a search
_NEGLIGIBLE = 0.01  # the share of a finite moment that the outermost unit of z may hold


class Continuous(Marginal):
    """A distribution with SciPy's methods, truncated to lie between `lower` and `upper`.

    The bounds and the distribution's parameters may be arrays, with a row for each point.
    """

    def __init__(self, distribution: Any, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        self.distribution, self.lower, self.upper = distribution, lower, upper
        self._built_in = is_built_in(distribution)
        self.parameters = parameters_of(distribution) if hasattr(distribution, "dist") else {}
        self._cut = distribution
        self._below, self._above, self._mass = 0.0, 0.0, np.ones(())
        if np.any(lower > -math.inf) or np.any(upper < math.inf):
            self._below, self._above = distribution.cdf(lower), distribution.sf(upper)
            # Subtract in whichever tail keeps the digits.
            self._mass = np.where(
                self._below > 0.5,
                distribution.sf(lower) - self._above,
                distribution.cdf(upper) - self._below,
            )
        self._uncut = self._built_in and bool(np.all(self._mass == 1))
        self.is_normal = self._uncut and distribution.dist.name == "norm"
        if not np.all(self._mass > _LEAST_MASS):
            tail = FarTail(distribution, lower, upper)
            if tail.exists:
                self._cut, self._below, self._above, self._mass = tail, 0.0, 0.0, np.ones(())
            elif not np.all(self._mass > 0):
                raise StudyError("lower and upper leave no probability between them. Widen them.")

    def describe(self) -> dict[str, Any]:
        name = f"scipy.{self.distribution.dist.name}" if self.parameters else self.distribution.name
        bounds = {"lower": self.lower, "upper": self.upper}
        finite = {key: value for key, value in bounds.items() if math.isfinite(value)}
        own = {} if self._built_in else {"digest": self._digest}
        return {"distribution": name, **self.parameters, **finite, **own}

    @cached_property
    def _digest(self) -> str:
        """A digest of some quantiles, and of further data in which those may miss a change."""
        if self.parameters:
            held = [
                v
                for _, v in sorted(vars(self.distribution.dist).items())
                if isinstance(v, np.ndarray)
            ]
        else:
            held = [self.from_normal(np.array([-5.5, -4.5, 4.5, 5.5]))]
        arrays = [self.from_normal(np.linspace(-3.5, 3.5, 15)), *held]
        text = " ".join(f"{x:.7g}" for a in arrays if a.dtype.kind in "fiu" for x in a.flat)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def from_normal(self, z: Floats) -> Floats:
        if self._uncut:  # closed forms, because a SciPy call costs more than an LF model
            loc, scale = self.parameters["loc"], self.parameters["scale"]
            match self.distribution.dist.name:
                case "norm":
                    return loc + scale * z
                case "lognorm":
                    return loc + scale * np.exp(self.parameters["s"] * z)
                case "uniform":
                    return loc + scale * special.ndtr(z)
        z = np.clip(z, -37, 37)  # beyond this Phi underflows
        below = self._below + self._mass * special.ndtr(z)
        above = self._above + self._mass * special.ndtr(-z)
        low = below <= above
        if any(map(np.ndim, (self.lower, self.upper, *self.parameters.values()))):
            x = np.where(low, self._cut.ppf(below), self._cut.isf(above))
        else:
            x = np.empty_like(z)
            x[low], x[~low] = self._cut.ppf(below[low]), self._cut.isf(above[~low])
        return np.clip(x, self.lower, self.upper)

    def to_normal(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            below, above = self._cut.cdf(x) - self._below, self._cut.sf(x) - self._above
            z = special.ndtri(np.minimum(below, above).clip(0) / self._mass)
            low, high = self.ends
            at_end = np.isclose(x, low, rtol=1e-12, atol=0) | np.isclose(
                x, high, rtol=1e-12, atol=0
            )
            at_end &= np.isfinite(x)
            inside = (
                (low < x) & (x < high) & np.isfinite(z) & (self.distribution.logpdf(x) > -np.inf)
            )
        z = np.where(at_end, np.maximum(z, -_Z_OF_AN_END), z)
        return np.where(inside | at_end, np.where(below <= above, z, -z), np.nan)

    def log_density(self, x: Floats) -> Floats:
        return self._cut.logpdf(x) - np.log(self._mass)

    @cached_property
    def ends(self) -> tuple[Floats, Floats]:
        """The lower and the upper end of the support, after truncation."""
        low, high = (np.clip(end, self.lower, self.upper) for end in self.distribution.support())
        return low, high

    def slope(self, z: Floats, x: Floats) -> Floats:
        return self._mass * np.exp(stats.norm.logpdf(z) - self._cut.logpdf(x))

    @cached_property
    def quadrature(self) -> tuple[Floats, Floats, Floats]:
        """A quadrature rule: nodes z, the input's values there, and weights that sum to 1."""
        family = getattr(self.distribution, "dist", None)
        exact = self._uncut and self.distribution.dist.name in ("norm", "lognorm")
        z: Floats = _NODES if exact else _NODES[np.abs(_NODES) <= _TRUSTED_Z]
        try:
            with np.errstate(all="ignore"):
                if getattr(type(family), "_ppf", None) is stats.rv_continuous._ppf:
                    z = z[np.abs(z) <= _FEW_NODES[-1]]
                    x = interpolate.CubicSpline(_FEW_NODES, self.from_normal(_FEW_NODES))(z)
                else:
                    x = self.from_normal(z)
        except (ArithmeticError, RuntimeError, ValueError):  # it may still serve a campaign
            x = np.full(len(z), np.nan)
        weights = np.exp(-z * z / 2)
        return z, x, weights / weights.sum()

    def moments(self) -> tuple[float, float]:
        z, x, weights = self.quadrature
        outermost = np.abs(z) > np.abs(z).max() - 1
        with np.errstate(all="ignore"):
            mean = weights @ x
            first, second = weights * np.abs(x - mean), weights * (x - mean) ** 2
            exists = [t[outermost].sum() / t.sum() < _NEGLIGIBLE for t in (first, second)]
        return (
            float(mean) if exists[0] else math.nan,
            math.sqrt(second.sum()) if exists[1] else math.nan,
        )
