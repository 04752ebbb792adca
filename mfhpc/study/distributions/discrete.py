"""Distributions with separate states. Each state has an interval of the normal variable."""

import copy
import hashlib
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.errors import Faults, StudyError, within
from mfhpc.options import fold_keys
from mfhpc.study.distributions.families import is_built_in, number, parameters_of
from mfhpc.study.distributions.marginal import Marginal

MAX_STATES = 2**20
_SUM_TOLERANCE = 1e-3  # so that three times 0.3333 passes
_SAME_STATE = 1e-6  # a file may not hold all its digits
_LEAST_MASS = 1e-30  # of a state that is kept, out of infinitely many
_RARE = 0.01
_SUDDEN = 20  # times rarer than its neighbour: the steps of a count do not lead to such a state
_HIDDEN = 10  # times its own probability on both sides: then a state is a thin slab in z
TOO_RARE = 1e-12  # to matter
_MOST_LISTED = 100  # states of a distribution that is described by its table
_FARTHEST_Z = 8.0  # SciPy inverts a discrete distribution by way of 1 - p


class Discrete(Marginal):
    """A distribution given by a table of values and their probabilities."""

    discrete = True

    def __init__(
        self, values: Floats, masses: Floats, whole: bool, table: dict[str, Any] | None = None
    ) -> None:
        """Merge equal values. `table` describes the distribution, if it belongs to a family."""
        self.values, places = np.unique(values[masses > 0], return_inverse=True)
        self._table, self.whole = table, whole
        self._sorted, self._given = self.values, np.bincount(places, masses[masses > 0]).tolist()
        self._lay_out(np.arange(len(self.values)))

    def _lay_out(self, order: Ints) -> None:
        """Put the states in this order along z. `values` and `masses` follow that order."""
        self.values = self._sorted[order]
        self.masses: Floats = np.array(self._given)[order] / math.fsum(self._given)
        below, above = np.cumsum(self.masses), np.cumsum(self.masses[::-1])[::-1]
        self.steps = _score(below[:-1], above[1:])  # the z at which each later state begins
        self._middles = _score(below - self.masses / 2, above - self.masses / 2)[np.argsort(order)]

    @cached_property
    def with_rare_states_last(self) -> "Discrete":
        """The same distribution, with its rare states moved to the upper tail of z if need be.

        Searches lose a rare state that lies between commoner ones, but not one in a tail.
        """
        below, rare = np.cumsum(self.masses) - self.masses, self._rare()
        at_the_start = below <= _HIDDEN * self.masses
        if not np.any(rare & ~at_the_start & (1 - below - self.masses > _HIDDEN * self.masses)):
            return self
        other = copy.copy(self)
        other._lay_out(np.argsort(np.where(rare & ~at_the_start, -self.masses, -2), kind="stable"))
        return other

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> Self:
        """Read the `values` and `probabilities` of an input's table."""
        keys, faults = fold_keys(table, ["values", "probabilities"]), Faults()
        if "values" not in keys:
            raise StudyError("is missing. Add, say, `values = [0, 1]`.", "values")
        for key, given in keys.items():
            with faults.within(key):
                _check_list(given)
        faults.raise_any()
        values = np.array(keys["values"], float)
        masses = np.array(keys.get("probabilities", [1 / len(values)] * len(values)), float)
        with within("probabilities"):
            if len(masses) != len(values):
                raise StudyError(f"has {len(masses)} entries. Give one for each of the values.")
            if masses.min() < 0 or masses.max() > 1:
                raise StudyError("must each lie between 0 and 1. Write 0.02 for 2 %.")
            if abs(masses.sum() - 1) > _SUM_TOLERANCE:
                raise StudyError(f"add up to {masses.sum():.6g}. Make that 1.")
        return cls(values, masses, all(type(value) is int for value in keys["values"]))

    @classmethod
    def from_distribution(cls, distribution: Any, lower: float, upper: float) -> Self:
        """Tabulate any discrete distribution that has SciPy's methods, between the bounds."""
        table = None
        if is_built_in(distribution):
            bounds = {k: v for k, v in {"lower": lower, "upper": upper}.items() if math.isfinite(v)}
            table = {
                "distribution": f"scipy.{distribution.dist.name}",
                **parameters_of(distribution),
                **bounds,
            }
        if hasattr(getattr(distribution, "dist", None), "xk"):  # rv_discrete(values=...)
            values = distribution.dist.xk + parameters_of(distribution)["loc"]
            masses = distribution.dist.pk
        else:
            values, masses = _tabulate(distribution, lower, upper)
        return cls.within_bounds(values.astype(float), masses, lower, upper, table)

    @classmethod
    def within_bounds(
        cls, values: Floats, masses: Floats, lower: float, upper: float, table: Any = None
    ) -> Self:
        """Build the distribution of the states between the bounds, scaled to a total of 1."""
        kept = (lower <= values) & (values <= upper) & (masses > 0)
        if not kept.any():
            raise StudyError("lower and upper leave no probability between them. Widen them.")
        return cls(values[kept], masses[kept] / masses[kept].sum(), not np.any(values % 1), table)

    def describe(self) -> dict[str, Any]:
        if self._table:
            return dict(self._table)
        values = [int(value) if self.whole else value for value in self._sorted.tolist()]
        masses = [float(f"{mass:.12g}") for mass in self._given]  # some are computed
        if len(values) <= _MOST_LISTED:
            return {"distribution": "discrete", "values": values, "probabilities": masses}
        digest = hashlib.sha256(repr((values, masses)).encode()).hexdigest()[:16]
        return {"distribution": "discrete", "digest": digest}

    def from_normal(self, z: Floats) -> Floats:
        return self.values[np.searchsorted(self.steps, z)]

    def to_normal(self, x: Floats) -> Floats:
        """Return the median z of each state's interval, and NaN for a value that is no state."""
        nearest = np.searchsorted((self._sorted[1:] + self._sorted[:-1]) / 2, x)
        same = np.isclose(x, self._sorted[nearest], rtol=_SAME_STATE, atol=0)
        return np.where(same, self._middles[nearest], np.nan)

    def log_density(self, x: Floats) -> Floats:
        place = np.minimum(np.searchsorted(self._sorted, x), len(self._sorted) - 1)
        return np.where(self._sorted[place] == x, np.log(self._given)[place], np.nan)

    def moments(self) -> tuple[float, float]:
        mean = float(self.masses @ self.values)
        return mean, math.hypot(*(np.sqrt(self.masses) * (self.values - mean)))

    def rare_states(self) -> list[tuple[float, float, float]]:
        """Return the states that a sample may well lack, as a value and its interval of Phi(z)."""
        ends, rare = np.cumsum([0, *self.masses]), np.flatnonzero(self._rare())
        return [(self.values[i], ends[i], min(ends[i + 1], 1.0)) for i in rare]

    def _rare(self) -> Bools:
        padded = np.pad(self.masses, 1)
        rare = (self.masses > TOO_RARE) & (self.masses < _RARE)
        if self._table or len(self.values) > _MOST_LISTED:
            rare &= _SUDDEN * self.masses < np.maximum(padded[:-2], padded[2:])
        return rare


class Counts(Marginal):
    """A discrete distribution of SciPy's whose parameters are arrays, with a row for each point."""

    discrete = True

    def __init__(self, distribution: Any, lower: Any, upper: Any) -> None:
        self.distribution, start = distribution, parameters_of(distribution)["loc"]
        self._lower, self._upper = start + np.ceil(lower - start), start + np.floor(upper - start)
        self._below, self._above = distribution.cdf(self._lower - 1), distribution.sf(self._upper)
        self._mass = 1 - self._below - self._above
        if not np.all(self._mass > TOO_RARE):
            raise StudyError("lower and upper leave no probability between them. Widen them.")

    def describe(self) -> dict[str, Any]:
        raise TypeError("it is described by the expressions that give its parameters")

    def from_normal(self, z: Floats) -> Floats:
        share = special.ndtr(np.clip(z, -_FARTHEST_Z, _FARTHEST_Z))
        return np.clip(
            self.distribution.ppf(self._below + self._mass * share), self._lower, self._upper
        )

    def to_normal(self, x: Floats) -> Floats:
        half = self.distribution.pmf(x) / 2
        below = self.distribution.cdf(x) - half - self._below
        above = self.distribution.sf(x) + half - self._above
        possible = (half > 0) & (self._lower <= x) & (x <= self._upper)
        return np.where(possible, _score(below / self._mass, above / self._mass), np.nan)

    def log_density(self, x: Floats) -> Floats:
        return self.distribution.logpmf(x) - np.log(self._mass)


def _score(below: Floats, above: Floats) -> Floats:
    """Return the z that has these probabilities on its two sides."""
    return np.where(below <= above, special.ndtri(below), -special.ndtri(above))


def _check_list(given: Any) -> None:
    if not isinstance(given, list | tuple) or not given:
        raise StudyError(f"must be a list of numbers (got {given!r:.80}).")
    if any(isinstance(entry, str) for entry in given):
        raise StudyError(
            "must be numbers. Number the states; and for a chance that depends on other inputs, "
            'use scipy.bernoulli with p = "...".'
        )
    if not all(math.isfinite(number(entry, "")) for entry in given):
        raise StudyError("must be finite.")


def _tabulate(distribution: Any, lower: float, upper: float) -> tuple[Floats, Floats]:
    """Return the values and masses of the states, out to where the masses vanish."""
    first, last = map(float, distribution.support())
    offset = first % 1 if math.isfinite(first) else float(distribution.median()) % 1
    first = max(first, offset + np.ceil(lower - offset))
    last = min(last, offset + np.floor(upper - offset))
    # SciPy finds some medians by summing, which a heavy tail makes endless.
    near_start = math.isfinite(first) and distribution.pmf(first) > _LEAST_MASS
    centre, reach = first if near_start else np.clip(float(distribution.median()), first, last), 64
    while math.isfinite(centre) and reach <= MAX_STATES:
        low, high = max(first, centre - reach), min(last, centre + reach)
        values = low + np.arange(high - low + 1)
        masses = np.asarray(distribution.pmf(values), float)
        open_ends = masses[[0, -1]][[low > first, high < last]] if len(values) else masses
        if not np.any(open_ends > _LEAST_MASS * masses.sum()):
            ended = low == first and high == last
            # A distribution may have two humps, with next to nothing between them.
            if ended or last - first > MAX_STATES:
                return values, masses
        reach *= 4
    raise StudyError(
        f"has more than {MAX_STATES:,} states that matter. Give it `lower` and `upper`, or "
        'derive it from a continuous input, as in { expression = "round(x)" }.'
    )
