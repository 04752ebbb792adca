"""One input's distribution, as a map from a standard normal variable."""

import hashlib
import math
import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special, stats

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.options import fold_keys
from mfhpc.study import distributions

_Z_OF_AN_END = 5.0  # a design of experiments often has runs at the very ends of a range


class Marginal:
    """A continuous distribution, perhaps truncated, or a constant."""

    def __init__(self, law: Any, lower: float = -math.inf, upper: float = math.inf) -> None:
        self.law, self.lower, self.upper = law, lower, upper
        self.constant = isinstance(law, float)
        if self.constant:
            return
        # A class of the user's, or a histogram, holds more than its name and parameters show.
        self.built_in = type(getattr(stats, law.dist.name, None)) is type(law.dist)
        names = [*distributions.shape_names(law.dist), "loc", "scale"]
        given = {"loc": 0, "scale": 1, **dict(zip(names, law.args, strict=False)), **law.kwds}
        if any(np.ndim(value) for value in given.values()):
            raise StudyError("has array parameters. Give each input a distribution of its own.")
        self.parameters = {name: float(given[name]) for name in names}
        if np.isnan(law.support()).any():
            raise StudyError(f"{self.parameters} lie outside what {law.dist.name} allows.")
        self._below, self._above = float(law.cdf(lower)), float(law.sf(upper))
        # Subtract in whichever tail keeps the digits.
        in_upper_tail = self._below > 0.5
        self._mass = law.sf(lower) - self._above if in_upper_tail else law.cdf(upper) - self._below
        if not self._mass > 0:
            raise StudyError("lower and upper leave no probability between them. Widen them.")

    @classmethod
    def parse(cls, spec: Any) -> Self:
        """From a table, a frozen SciPy distribution or a number."""
        if isinstance(spec, stats.rv_continuous) and not spec.shapes:
            spec = spec()
        if isinstance(getattr(spec, "dist", None), stats.rv_continuous):
            return cls(spec)
        if isinstance(spec, numbers.Real):
            spec = {"distribution": "constant", "value": spec}
        if not isinstance(spec, Mapping):
            raise StudyError(
                'must be a table like { distribution = "normal", mean = 0, std = 1 } '
                f"or a frozen continuous scipy.stats distribution (got {spec!r})."
            )
        table = fold_keys(spec)
        family = table.pop("distribution", None)
        if family is None:
            raise StudyError('is missing. Add, say, `distribution = "normal"`.', "distribution")
        lower = distributions.number(table.get("lower", -math.inf), "lower")
        upper = distributions.number(table.get("upper", math.inf), "upper")
        if lower >= upper:
            raise StudyError(f"must be less than upper (got {lower:g} and {upper:g}).", "lower")
        if not isinstance(family, str):
            law = cls.parse(family).law
            fold_keys(table, ["lower", "upper"])
            return cls(law, lower, upper)
        family = family.strip().lower()
        if family in distributions.BOUNDED or family == "constant":
            return cls(distributions.build(family, table))
        parameters = {key: value for key, value in table.items() if key not in ("lower", "upper")}
        return cls(distributions.build(family, parameters), lower, upper)

    @property
    def is_normal(self) -> bool:
        return self.built_in and self.law.dist.name == "norm" and self._mass == 1

    def describe(self) -> dict[str, Any]:
        """The same distribution as a table of a study file."""
        if self.constant:
            return {"distribution": "constant", "value": self.law}
        bounds = {"lower": self.lower, "upper": self.upper}
        finite = {key: value for key, value in bounds.items() if math.isfinite(value)}
        own = {} if self.built_in else {"digest": self._digest}
        return {"distribution": f"scipy.{self.law.dist.name}", **self.parameters, **finite, **own}

    @cached_property
    def _digest(self) -> str:
        """Of its quantiles, and of any tables that it holds, in which they may miss a change."""
        tables = [v for _, v in sorted(vars(self.law.dist).items()) if isinstance(v, np.ndarray)]
        arrays = [self.from_normal(np.linspace(-3.5, 3.5, 15)), *tables]
        text = " ".join(f"{x:.7g}" for a in arrays if a.dtype.kind in "fiu" for x in a.flat)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def from_normal(self, z: Floats) -> Floats:
        """The quantile at Phi(z), accurate in both tails."""
        # Closed forms, because a SciPy call costs more than a cheap model.
        if self._mass == 1 and self.built_in:
            loc, scale = self.parameters["loc"], self.parameters["scale"]
            match self.law.dist.name:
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
        x = np.empty_like(z)
        x[low], x[~low] = self.law.ppf(below[low]), self.law.isf(above[~low])
        return np.clip(x, self.lower, self.upper)

    def to_normal(self, x: Floats) -> Floats:
        """The inverse of `from_normal`. NaN for a value that this law cannot give."""
        with np.errstate(all="ignore"):
            below, above = self.law.cdf(x) - self._below, self.law.sf(x) - self._above
            z = special.ndtri(np.minimum(below, above).clip(0) / self._mass)
            low, high = np.clip(self.law.support(), self.lower, self.upper)
            at_end = np.isclose(x, low, rtol=1e-12, atol=0) | np.isclose(
                x, high, rtol=1e-12, atol=0
            )
            at_end &= np.isfinite(x)
            inside = (low < x) & (x < high) & np.isfinite(z) & (self.law.logpdf(x) > -np.inf)
        z = np.where(at_end, np.maximum(z, -_Z_OF_AN_END), z)
        return np.where(inside | at_end, np.where(below <= above, z, -z), np.nan)

    def slope(self, z: Floats, x: Floats) -> Floats:
        """dx/dz at x = from_normal(z)."""
        return self._mass * np.exp(stats.norm.logpdf(z) - self.law.logpdf(x))
