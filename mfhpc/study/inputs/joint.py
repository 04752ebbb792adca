"""The joint distribution of the inputs: marginals, a Gaussian copula, and dependent inputs."""

import copy
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.errors import Faults, StudyError, within
from mfhpc.study.distributions.dependent import Conditional, Dependent, Derived, Values
from mfhpc.study.distributions.discrete import TOO_RARE, Discrete
from mfhpc.study.distributions.marginal import Marginal
from mfhpc.study.distributions.scope import Scope
from mfhpc.study.inputs.correlation import Correlation
from mfhpc.study.inputs.entries import LABELS, InputEntry, read_entries, read_entry
from mfhpc.study.inputs.standardising import Standardiser

_SPREAD_POINTS = 64
# A derived value in a file was computed from inputs with more digits than the file may hold.
_SAME_DERIVED = 1e-3  # of the value
_SAME_IN_SPREADS = 0.01
_DIFFERENCE_STEP = 1e-6  # relative
_TAIL_POINTS = 500
_TAIL_SPREAD = 1.6


def tail_points(dim: int) -> Floats:
    """Return fixed points u that reach about 5 standard deviations into the tails."""
    return _TAIL_SPREAD * np.random.default_rng(0).standard_normal((_TAIL_POINTS, dim))


class _InputGroup(NamedTuple):
    """Consecutive inputs with the same distribution, which are mapped in one call."""

    name: str
    distribution: Marginal
    in_x: slice
    in_u: slice


class RareState(NamedTuple):
    """A rare state of a discrete input. It holds where low < Phi(u @ direction) <= high."""

    name: str
    value: float
    low: float
    high: float
    direction: Floats


class Inputs:
    """Maps standard normal points u, where methods work, to physical points x.

    Constants and derived inputs have a column in x but none in u. `names` are the columns of x, and
    `random` those of u: "load", "z[0]", ... `marginals` is by column, and `distributions` by input.
    """

    def __init__(
        self,
        table: Any,
        correlation: Any = None,
        directory: Path = Path(),
        faults: Faults | None = None,
    ) -> None:
        """Read `[inputs]` and `[correlation]`.

        With `faults`, errors go there, and leave only `sizes` and `whole` fit for use.
        """
        own, self._directory = faults or Faults(), directory
        before = len(own.found)
        self.entries = read_entries(table, directory, own)
        self.sizes = {name: entry.size for name, entry in self.entries.items()}
        self.whole = frozenset(
            n for n, e in self.entries.items() if e.distribution and e.distribution.whole
        )
        distributions = {
            c: entry.distribution
            for name, entry in self.entries.items()
            for c in entry.columns(name)
        }
        if len(own.found) == before and not any(
            distribution and distribution.random for distribution in distributions.values()
        ):
            own.add(StudyError("needs at least one input with a distribution. Add one.", "inputs"))
        with own.within("correlation"):
            self.correlation = Correlation(correlation, distributions)
        if faults is None:
            own.raise_any()
        if len(own.found) == before:
            self._arrange()

    def _arrange(self) -> None:
        """Give each input its columns in x and in u, and group those that are mapped together."""
        self.distributions = {
            name: entry.distribution for name, entry in self.entries.items() if entry.distribution
        }
        for name, distribution in self.distributions.items():
            # A correlation needs the states in their own order.
            if isinstance(distribution, Discrete) and name not in self.correlation.inputs:
                self.distributions[name] = distribution.with_rare_states_last
        self.marginals: dict[str, Marginal] = {}
        self.places: dict[str, slice] = {}  # in x
        for name, entry in self.entries.items():
            start = len(self.marginals)
            self.marginals |= dict.fromkeys(entry.columns(name), self.distributions[name])
            self.places[name] = slice(start, len(self.marginals))
        self.names = list(self.marginals)
        self.random = [name for name, distribution in self.marginals.items() if distribution.random]
        self.dim = len(self.random)
        self._groups, in_u = list[_InputGroup](), 0
        for _, run in groupby(self.distributions, self._identity):
            names = list(run)
            distribution = self.distributions[names[0]]
            in_x = slice(self.places[names[0]].start, self.places[names[-1]].stop)
            width = in_x.stop - in_x.start if distribution.random else 0
            self._groups.append(
                _InputGroup(names[0], distribution, in_x, slice(in_u, in_u + width))
            )
            in_u += width

    def _identity(self, name: str) -> object:
        """Return a key that is equal for inputs that can share a group."""
        distribution = self.distributions[name]
        return distribution.identity, distribution is self.entries[name].distribution

    @property
    def pairs(self) -> list[tuple[str, str, float]]:
        """The correlations of the inputs' normal variables."""
        return self.correlation.pairs

    @cached_property
    def fixed(self) -> set[str]:
        """The names of the constants, and of what is derived from them alone."""
        names: set[str] = set()
        for name, distribution in self.distributions.items():
            if not distribution.random and names.issuperset(distribution.parents):
                names.add(name)
        return names

    @property
    def as_typed(self) -> dict[str, Any]:
        """The entries that were given as a table of plain values or as a number, by name."""
        return {name: copy.copy(e.spec) for name, e in self.entries.items() if e.is_plain}

    @property
    def units(self) -> dict[str, str]:
        """The unit of each input that has one."""
        return {name: e.label("unit") for name, e in self.entries.items() if e.label("unit")}

    @property
    def descriptions(self) -> dict[str, str]:
        """The description of each input that has one."""
        texts = {name: entry.label("description") for name, entry in self.entries.items()}
        return {name: text for name, text in texts.items() if text}

    def describe(self) -> dict[str, Any]:
        """Return the `[inputs]` table, in a form that does not depend on how it was written."""
        return {
            name: distribution.describe()
            | ({} if (size := self.sizes[name]) is None else {"size": size})
            for name, distribution in self.distributions.items()
        }

    def parameters(self, name: str) -> dict[str, Any]:
        """Return an input's keys as they were typed.

        A distribution that was fitted, or given as an object, has those that `describe` shows.
        """
        entry = self.entries[name]
        if isinstance(entry.spec, dict) and entry.is_plain and "data" not in entry.spec:
            return entry.spec
        labels = {label: entry.label(label) for label in LABELS if entry.label(label)}
        return {k.lower(): v for k, v in self.distributions[name].describe().items()} | labels

    def distribution_with(self, name: str, key: str, value: float) -> Marginal:
        """Return one input's distribution with one parameter changed."""
        entry, spec = self.entries[name], {**self.parameters(name), key: value}
        if entry.uses:
            return self.with_parameter(name, key, value).distributions[name]
        distribution = read_entry(name, spec, entry.size, Scope(), self._directory).distribution
        assert distribution is not None
        return distribution

    def with_parameter(self, name: str, key: str, value: float) -> Self:
        """Return these inputs with one parameter changed, and all else held as typed.

        A constant's key is `value`.
        """
        spec, key = self.parameters(name), key.lower()
        other = object.__new__(type(self))
        other._directory, other.sizes = self._directory, self.sizes
        other.entries = dict(self._reread(name, {**spec, key: float(value)}))
        other.correlation = self.correlation
        other._arrange()
        other.whole = frozenset(
            name for name, distribution in other.distributions.items() if distribution.whole
        )
        with within("correlation"):
            other.correlation = self.correlation.with_distributions(other.marginals)
        return other

    def _reread(self, edited: str, spec: Any) -> Iterator[tuple[str, InputEntry]]:
        """Yield every entry, reading anew only the edited one and those that use it."""
        scope, changed = Scope(), {edited}
        for name, entry in self.entries.items():
            if name == edited or not changed.isdisjoint(entry.uses):
                changed.add(name)
                given = spec if name == edited else entry.spec
                with within(f"inputs.{name}"):
                    entry = read_entry(name, given, entry.size, scope, self._directory)
            else:
                scope.add(name, entry.distribution or self.distributions[name], entry.size)
            yield name, entry

    def parents(self, distribution: Marginal, x: Floats) -> Values:
        """Return the columns of x that a distribution depends on, by input."""
        return {name: x[:, self.places[name]] for name in distribution.parents}

    @staticmethod
    def _own(group: _InputGroup, z: Floats) -> Floats:
        """Return a group's normal variables, or zeros if it has none."""
        if group.distribution.random:
            return z[:, group.in_u]
        return np.zeros((len(z), group.in_x.stop - group.in_x.start))

    def to_physical(self, u: Floats) -> Floats:
        """Map u, of shape (n, dim), to x. Raise `StudyError` where an input has no value."""
        return self._map(u, strict=True)

    def to_physical_or_nan(self, u: Floats) -> Floats:
        """Map u to x, with NaN where an input has no value, for points where no model will run."""
        return self._map(u, strict=False)

    def _map(self, u: Floats, strict: bool) -> Floats:
        z = self.correlation.couple(u)
        x = np.empty((len(u), len(self.names)))
        for group in self._groups:
            name, distribution, in_x, _ = group
            if isinstance(distribution, Dependent):
                given = distribution.given if strict else distribution.given_or_nan
                with within(f"inputs.{name}"):
                    x[:, in_x] = given(self.parents(distribution, x), self._own(group, z))
            else:
                x[:, in_x] = distribution.from_normal(self._own(group, z))
        return x

    def fill_derived(self, x: Floats) -> None:
        """Compute, in place, the derived inputs that are NaN."""
        for _, distribution, in_x, _ in self._groups:
            if isinstance(distribution, Derived):
                value = distribution.given_or_nan(self.parents(distribution, x), x[:, in_x])
                x[:, in_x] = np.where(np.isnan(x[:, in_x]), value, x[:, in_x])

    def to_normal(self, x: Floats) -> tuple[Floats, Bools]:
        """Invert `to_physical`, and say for each entry of x whether its input can have it."""
        u, possible = np.empty((len(x), self.dim)), np.empty(x.shape, bool)
        for _, distribution, in_x, in_u in self._groups:
            own = x[:, in_x]
            if isinstance(distribution, Derived):
                value = distribution.given_or_nan(self.parents(distribution, x), own)
                room = _SAME_IN_SPREADS * self._spreads[in_x] + _SAME_DERIVED * np.abs(own)
                z = np.where(np.abs(value - own) <= room, 0.0, np.nan)
            elif isinstance(distribution, Conditional):
                z = distribution.apply("to_normal", self.parents(distribution, x), own)
            else:
                z = distribution.to_normal(own)
            possible[:, in_x] = ~np.isnan(z)
            if distribution.random:
                u[:, in_u] = z
        coupled = self.correlation.columns
        u[:, coupled] = u[:, coupled] @ np.linalg.inv(self.correlation.factor).T
        return u, possible

    @cached_property
    def _spreads(self) -> Floats:
        """A rough standard deviation of each column of x."""
        u = np.random.default_rng(0).standard_normal((_SPREAD_POINTS, self.dim))
        low, high = np.quantile(np.nan_to_num(self.to_physical_or_nan(u)), [0.16, 0.84], axis=0)
        return (high - low) / 2

    def pull_back(self, u: Floats, x: Floats, gradient: Floats) -> Floats:
        """Convert a gradient with respect to x into one with respect to u."""
        z, gradient, pulled = self.correlation.couple(u), gradient.copy(), np.empty_like(u)
        for group in reversed(self._groups):
            _, distribution, in_x, in_u = group
            own = self._own(group, z)
            if isinstance(distribution, Dependent) and not distribution.discrete:
                self._pass_to_parents(distribution, x, own, gradient[:, in_x], gradient)
            if isinstance(distribution, Conditional):
                slope = distribution.apply("slope", self.parents(distribution, x), own, x[:, in_x])
                pulled[:, in_u] = gradient[:, in_x] * slope
            elif distribution.random:
                pulled[:, in_u] = gradient[:, in_x] * distribution.slope(own, x[:, in_x])
        coupled = self.correlation.columns
        pulled[:, coupled] = pulled[:, coupled] @ self.correlation.factor
        return pulled

    def normal_gradient(self, gradient: Floats) -> Floats:
        """Convert a gradient with respect to u into one for the inputs' correlated normals."""
        transformed, coupled = gradient.copy(), self.correlation.columns
        transformed[:, coupled] = gradient[:, coupled] @ np.linalg.inv(self.correlation.factor)
        return transformed

    def _pass_to_parents(
        self, distribution: Dependent, x: Floats, z: Floats, own: Floats, gradient: Floats
    ) -> None:
        """Add a dependent input's gradient, `own`, to its parents' columns of `gradient`.

        This is the chain rule, with derivatives by central differences.
        """
        for name in distribution.parents:
            if self.distributions[name].constant or self.distributions[name].discrete:
                continue
            for j, column in enumerate(range(len(self.names))[self.places[name]]):
                size = np.maximum(np.abs(x[:, column]), self._spreads[column] or 1.0)
                step, sides = _DIFFERENCE_STEP * size, []
                for sign in (1, -1):
                    moved = x[:, self.places[name]].copy()
                    moved[:, j] += sign * step
                    sides.append(
                        distribution.given_or_nan({**self.parents(distribution, x), name: moved}, z)
                    )
                gradient[:, column] += (own * (sides[0] - sides[1])).sum(axis=1) / (2 * step)

    def standardised(self, u: Floats, states: Floats | None = None) -> Floats:
        """Return the random inputs at u, less their medians and divided by their spreads.

        The result has no columns if all inputs are normal, since it would say no more than u.
        """
        if all(distribution.is_normal for distribution, _ in self._typical):
            return u[:, :0]
        states = self.states(u) if states is None else states
        return self._standardiser(self.correlation.couple(u), states)

    def states(self, u: Floats) -> Floats:
        """Return the values of the discrete inputs in the shape of u, with 0 for the others."""
        found = np.zeros(u.shape)
        groups = [group for group in self._groups if group.distribution.discrete]
        dependent = any(group.distribution.parents for group in groups)
        x = self.to_physical_or_nan(u) if dependent else None
        z = self.correlation.couple(u) if groups else u
        for _, distribution, in_x, in_u in groups:
            found[:, in_u] = distribution.from_normal(z[:, in_u]) if x is None else x[:, in_x]
        return found

    @property
    def variations(self) -> Floats:
        """Each input's spread over its median, or 0 if it is discrete or may well change sign."""
        return self._standardiser.variations

    @cached_property
    def _standardiser(self) -> Standardiser:
        return Standardiser(self._typical, self.dim)

    @cached_property
    def _typical(self) -> list[tuple[Marginal, slice]]:
        """The distributions of u's columns. A conditional one is taken at its parents' medians."""
        return [
            (distribution.typical if isinstance(distribution, Conditional) else distribution, in_u)
            for _, distribution, _, in_u in self._groups
            if distribution.random
        ]

    @cached_property
    def rare_states(self) -> list[RareState]:
        return [
            RareState(self.random[column], value, low, high, self.correlation.direction(column))
            for _, distribution, _, in_u in self._groups
            if distribution.discrete
            for value, low, high in self._rare_states_of(distribution)
            for column in range(in_u.start, in_u.stop)
        ]

    def _rare_states_of(self, distribution: Marginal) -> list[tuple[float, float, float]]:
        """Return the rare states of a discrete input.

        A conditional distribution may have some only away from its parents' medians.
        """
        distributions = [distribution]
        if isinstance(distribution, Conditional):
            x = self.to_physical_or_nan(tail_points(self.dim))
            distributions = [
                distribution.typical,
                *distribution.some_distributions(self.parents(distribution, x)),
            ]
        typical, *others = (
            each.rare_states() for each in distributions if isinstance(each, Discrete)
        )
        assert isinstance(distributions[0], Discrete)
        known = set(distributions[0].values[distributions[0].masses > TOO_RARE])
        by_mass = sorted((s for each in others for s in each), key=lambda s: s[2] - s[1])
        return [*typical, *{s[0]: s for s in by_mass if s[0] not in known}.values()]
