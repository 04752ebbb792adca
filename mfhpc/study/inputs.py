"""The joint distribution of the inputs: marginals and a Gaussian copula."""

import numbers
import re
from collections.abc import Mapping
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.errors import StudyError, within
from mfhpc.options import fold_keys
from mfhpc.study.distributions import number
from mfhpc.study.marginal import Marginal
from mfhpc.text import find_name, suggest

MAX_INPUTS = 10_000
_GRID = np.linspace(-6, 6, 241)
_FARTHEST = 50  # spreads: a heavy tail must not rule a fit
_SAME_CONSTANT = 1e-6  # a file may not hold all its digits
_RESERVED = ("study_dir", "run_dir", "ranks", "threads")


class Inputs:
    """Maps standard normal points u, where methods work, to physical points x.

    Constants have a column in x but none in u.
    """

    def __init__(self, table: Any, correlation: Any = None) -> None:
        self.sizes: dict[str, int | None] = {}  # None for a scalar
        self.marginals: dict[str, Marginal] = {}  # by column of x: "load", "z[0]", ...
        self.as_typed: dict[str, Any] = {}  # those given as a table of plain values, or as a number
        with within("inputs"):
            if not isinstance(table, Mapping):
                raise StudyError("must be a table with one entry for each input.")
            for name, spec in table.items():
                with within(str(name)):
                    self._add(name, spec)
            self.names = list(self.marginals)
            self._random = [name for name in self.names if not self.marginals[name].constant]
            if not self._random:
                raise StudyError("needs at least one input with a distribution. Add one.")
        self.dim = len(self._random)
        self._blocks = self._find_blocks()
        self.pairs: list[tuple[str, str, float]] = []
        with within("correlation"):
            self._correlate(correlation)

    @property
    def random(self) -> list[str]:
        return self._random

    def with_parameter(self, name: str, key: str, value: float) -> "Inputs":
        table = self.describe() | self.as_typed
        old = table[name]
        return Inputs(
            table | {name: old | {key: value} if isinstance(old, dict) else value}, self.pairs
        )

    def normal_gradient(self, gradient: Floats) -> Floats:
        """A gradient with respect to u, as one with respect to the inputs' correlated normals."""
        turned = gradient.copy()
        turned[:, self._coupled] = gradient[:, self._coupled] @ np.linalg.inv(self._factor)
        return turned

    def _add(self, name: Any, spec: Any) -> None:
        if not isinstance(name, str) or not re.fullmatch(r"[^\s{}\[\]]([^{}\[\]\n]*\S)?", name):
            raise StudyError("a name cannot be empty or hold brackets or braces. Rename it.")
        if name.lower() in _RESERVED:
            raise StudyError("is the name of a built-in placeholder. Rename the input.")
        size = None
        if isinstance(spec, Mapping):
            spec = fold_keys(spec)
            if all(isinstance(value, str | numbers.Real) for value in spec.values()):
                self.as_typed[name] = dict(spec)
            size = spec.pop("size", None)
        elif isinstance(spec, numbers.Real):
            self.as_typed[name] = spec
        if size is not None and (type(size) is not int or size < 1):
            raise StudyError(f"must be a whole number of at least 1 (got {size!r}).", "size")
        if len(self.marginals) + (size or 1) > MAX_INPUTS:
            raise StudyError(f"a study can have at most {MAX_INPUTS:,} inputs. Use fewer.")
        columns = [name] if size is None else [f"{name}[{i}]" for i in range(size)]
        self.sizes[name] = size
        self.marginals |= dict.fromkeys(columns, Marginal.parse(spec))

    def _find_blocks(self) -> list[tuple[Marginal, slice, slice]]:
        """Runs of like inputs, with their columns in x and u, to be mapped in one call."""
        blocks, in_x, in_u = [], 0, 0
        for _, run in groupby(self.marginals.values(), _identity):
            first, *rest = run
            width = 1 + len(rest)
            blocks.append((first, slice(in_x, in_x + width), slice(in_u, in_u + width)))
            in_x += width
            in_u += 0 if first.constant else width
        return blocks

    def _correlate(self, table: Any) -> None:
        pairs = fold_keys(table, ["pairs"]).get("pairs") if isinstance(table, Mapping) else table
        with within("pairs"):
            if not isinstance(pairs, list | tuple | None):
                raise StudyError('must be a list like [["load", "k", 0.4]].')
            for pair in pairs or ():
                self.pairs.append(self._read_pair(pair))
            involved = {name for pair in self.pairs for name in pair[:2]}
            self._coupled = [i for i, name in enumerate(self._random) if name in involved]
            place = {self._random[column]: i for i, column in enumerate(self._coupled)}
            matrix = np.eye(len(place))
            for first, second, rho in self.pairs:
                if matrix[place[first], place[second]]:
                    raise StudyError(f"{first} and {second} are paired twice. Remove one.")
                matrix[place[first], place[second]] = matrix[place[second], place[first]] = rho
            try:
                self._factor = np.linalg.cholesky(matrix)
            except np.linalg.LinAlgError:
                raise StudyError(
                    "these correlations contradict each other: their matrix is not positive "
                    "definite. Weaken them, or add the pairs that they imply."
                ) from None

    def _read_pair(self, pair: Any) -> tuple[str, str, float]:
        if not isinstance(pair, list | tuple) or len(pair) != 3:
            raise StudyError(f'each pair must look like ["load", "k", 0.4] (got {pair!r}).')
        names = []
        for given in map(str, pair[:2]):
            if (name := find_name(given, self._random)) is None:
                raise StudyError(f"'{given}' is no random input. {suggest(given, self._random)}")
            names.append(name)
        rho = number(pair[2], "")
        if names[0] == names[1] or not -1 < rho < 1:
            raise StudyError(f"{pair!r} needs two different inputs and a value within (-1, 1).")
        return names[0], names[1], rho

    def _coupled_normals(self, u: Floats) -> Floats:
        if not self.pairs:
            return u
        z = u.copy()
        z[:, self._coupled] = u[:, self._coupled] @ self._factor.T
        return z

    def to_physical(self, u: Floats) -> Floats:
        """(n, dim) -> (n, number of inputs)"""
        z = self._coupled_normals(u)
        x = np.empty((len(u), len(self.names)))
        for marginal, in_x, in_u in self._blocks:
            x[:, in_x] = marginal.law if marginal.constant else marginal.from_normal(z[:, in_u])
        return x

    def standardised(self, u: Floats) -> Floats:
        """The random inputs at u, about their medians and in their spreads, from a table.

        It has no columns if all inputs are normal, since it would then say no more than u.
        """
        if self._table is None:
            return u[:, :0]
        place = np.interp(self._coupled_normals(u), _GRID[[0, -1]], [0, len(_GRID) - 1.000001])
        index, columns = place.astype(int), np.arange(self.dim)
        low = self._table[index, columns]
        return low + (place - index) * (self._table[index + 1, columns] - low)

    @cached_property
    def _table(self) -> Floats | None:
        blocks = [(marginal, in_u) for marginal, _, in_u in self._blocks if not marginal.constant]
        if all(marginal.is_normal for marginal, _ in blocks):
            return None
        table = np.empty((len(_GRID), self.dim))
        for marginal, in_u in blocks:
            low, median, high = marginal.from_normal(np.array([-1.0, 0.0, 1.0]))
            column = (marginal.from_normal(_GRID) - median) / ((high - low) / 2 or 1.0)
            table[:, in_u] = np.clip(np.nan_to_num(column), -_FARTHEST, _FARTHEST)[:, None]
        return table

    def to_normal(self, x: Floats) -> tuple[Floats, Bools]:
        """The inverse of `to_physical`, and for each entry of x whether its law can give it."""
        u, possible = np.empty((len(x), self.dim)), np.empty(x.shape, bool)
        for marginal, in_x, in_u in self._blocks:
            if marginal.constant:
                possible[:, in_x] = np.isclose(
                    x[:, in_x], marginal.law, rtol=_SAME_CONSTANT, atol=0
                )
            else:
                u[:, in_u] = marginal.to_normal(x[:, in_x])
                possible[:, in_x] = ~np.isnan(u[:, in_u])
        u[:, self._coupled] = u[:, self._coupled] @ np.linalg.inv(self._factor).T
        return u, possible

    def pull_back(self, u: Floats, x: Floats, gradient: Floats) -> Floats:
        """A gradient with respect to x, as one with respect to u."""
        z = self._coupled_normals(u)
        pulled = np.empty_like(u)
        for marginal, in_x, in_u in self._blocks:
            if not marginal.constant:
                pulled[:, in_u] = gradient[:, in_x] * marginal.slope(z[:, in_u], x[:, in_x])
        pulled[:, self._coupled] = pulled[:, self._coupled] @ self._factor
        return pulled

    def describe(self) -> dict[str, Any]:
        """The `[inputs]` table, in a form that does not depend on how it was written."""
        return {
            name: self.marginals[name].describe()
            if size is None
            else {**self.marginals[f"{name}[0]"].describe(), "size": size}
            for name, size in self.sizes.items()
        }


def _identity(marginal: Marginal) -> object:
    return marginal.describe() if marginal.constant or marginal.built_in else marginal
