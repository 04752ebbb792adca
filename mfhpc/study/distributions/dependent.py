"""Inputs that depend on earlier ones, by a formula or through their distribution's parameters."""

import contextlib
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.expressions import Expression, describe_point
from mfhpc.study.distributions.marginal import Marginal

Values = Mapping[str, Floats]  # of the parents, each with a row for each point
_SOME_DISTRIBUTIONS = 9


class Dependent(Marginal):
    """An input that depends on earlier ones, its parents.

    It has no quantiles of its own: `given` takes the place of `from_normal`.
    """

    size: int | None  # that its expressions give it

    @abstractmethod
    def given(self, parents: Values, z: Floats) -> Floats:
        """Return the input's values, in the shape of z, given those of its parents.

        Raise `StudyError`, naming the point, if it has no value at one.
        """

    @abstractmethod
    def given_or_nan(self, parents: Values, z: Floats) -> Floats: ...

    def from_normal(self, z: Floats) -> Floats:
        raise TypeError("an input that depends on others is mapped by Inputs.to_physical")

    def to_normal(self, x: Floats) -> Floats:
        raise TypeError("an input that depends on others is mapped by Inputs.to_normal")


class Derived(Dependent):
    """An input that is a formula in its parents, with no randomness of its own."""

    random = False

    def __init__(self, expression: Expression) -> None:
        self._expression = expression
        self.parents, self.size, self.whole = expression.names, expression.size, expression.whole

    def describe(self) -> dict[str, Any]:
        return {"expression": self._expression.canonical}

    def given(self, parents: Values, z: Floats) -> Floats:
        return _as_columns(self._expression(parents), z)

    def given_or_nan(self, parents: Values, z: Floats) -> Floats:
        return _as_columns(self._expression.unchecked(parents), z)


class Conditional(Dependent):
    """An input whose distribution has parameters that are formulas in its parents.

    Its normal variable gives its rank within the distribution at its parents' values.
    """

    def __init__(
        self,
        family: str,
        parameters: Mapping[str, float | Expression],
        make: Callable[[Mapping[str, Any]], Marginal],
        medians: Values,
    ) -> None:
        self._family, self._parameters, self._make = family, parameters, make
        self._varying = {k: v for k, v in parameters.items() if isinstance(v, Expression)}
        expressions = self._varying.values()
        self.parents = tuple(dict.fromkeys(name for e in expressions for name in e.names))
        sizes = {e.size for e in expressions if e.size}
        if len(sizes) > 1:
            raise StudyError(f"mixes vectors of sizes {sorted(sizes)}. Use their entries or sums.")
        self.size = sizes.pop() if sizes else None
        self.given(medians, np.zeros((1, self.size or 1)))  # its message names the point
        first = {key: float(e(medians).flat[0]) for key, e in self._varying.items()}
        self.typical = make({**parameters, **first})  # at its parents' medians
        self.discrete = self.typical.discrete
        moved = self._varying.get("loc")
        self.whole = self.typical.whole and (moved is None or moved.whole)

    def describe(self) -> dict[str, Any]:
        texts = {key: expression.canonical for key, expression in self._varying.items()}
        return {"distribution": self._family, **self._parameters, **texts}

    def at(self, parents: Values) -> Marginal:
        """Return the distribution at these values of the parents, with a row for each point."""
        columns = {k: e(parents).reshape(-1, e.size or 1) for k, e in self._varying.items()}
        return self._make({**self._parameters, **columns})

    def some_distributions(self, parents: Values) -> Iterator[Marginal]:
        """Yield the distributions at a few of these points, across the range of each parameter."""
        columns = {
            k: e.unchecked(parents).reshape(-1, e.size or 1)[:, 0] for k, e in self._varying.items()
        }
        rows = set()
        for values in columns.values():
            _, firsts = np.unique(values, return_index=True)
            rows.update(firsts[np.linspace(0, len(firsts) - 1, _SOME_DISTRIBUTIONS).astype(int)])
        for row in sorted(rows):
            with contextlib.suppress(StudyError):
                yield self._make({**self._parameters, **{k: v[row] for k, v in columns.items()}})

    def given(self, parents: Values, z: Floats) -> Floats:
        try:
            return self.at(parents).from_normal(z) if len(z) else z
        except StudyError as error:
            if len(z) > 1:  # find the point
                for half in _halves(len(z)):
                    self.given(_take(parents, half), z[half])
            else:
                error.problem += f" It is so at {describe_point(parents, 0)}."
            raise

    def given_or_nan(self, parents: Values, z: Floats) -> Floats:
        return self.apply("from_normal", parents, z)

    def apply(self, method: str, parents: Values, *arrays: Floats) -> Floats:
        """Call a method of the distribution at each point.

        The result is NaN where the parents' values give no valid distribution.
        """
        try:
            return getattr(self.at(parents), method)(*arrays) if len(arrays[0]) else arrays[0]
        except StudyError:
            if len(arrays[0]) == 1:
                return np.full(arrays[0].shape, np.nan)
        parts = [
            self.apply(method, _take(parents, half), *(array[half] for array in arrays))
            for half in _halves(len(arrays[0]))
        ]
        return np.concatenate(parts)


def _as_columns(values: Floats, like: Floats) -> Floats:
    return np.broadcast_to(values if values.ndim == 2 else values[:, None], like.shape)


def _halves(rows: int) -> tuple[slice, slice]:
    return slice(rows // 2), slice(rows // 2, rows)


def _take(parents: Values, rows: slice) -> Values:
    return {name: values[rows] for name, values in parents.items()}
