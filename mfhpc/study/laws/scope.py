"""The inputs that an entry of `[inputs]` may use: those before it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.expressions import NAME, Expression
from mfhpc.study.laws.dependent import Dependent
from mfhpc.study.marginal import Marginal
from mfhpc.text import find_name


class Unreadable(Exception):
    """An entry rests on another, whose fault has been reported."""


class Scope:
    def __init__(self, names: Iterable[str] = ()) -> None:
        """`names` are those of all inputs, earlier or not."""
        self._names = list(names)
        self.sizes: dict[str, int | None] = {}  # also of those that could not be read
        self.laws: dict[str, Marginal] = {}
        self.uses: set[str] = set()  # all that the expressions so far have named
        self._whole: set[str] = set()
        self._fixed: set[str] = set()  # constants, and what is derived from them alone
        self._medians: dict[str, Floats] = {}

    def add(self, name: str, law: Marginal, size: int | None) -> None:
        self.sizes[name] = size
        if isinstance(law, Dependent):
            parents = {parent: self.median(parent) for parent in law.parents}
            self._medians[name] = law.given(parents, np.zeros((1, size or 1)))
        self.laws[name] = law
        if law.whole:
            self._whole.add(name)
        if not law.random and self._fixed.issuperset(law.parents):
            self._fixed.add(name)

    def median(self, name: str) -> Floats:
        """Its value where all normal variables are 0, as one row."""
        if name not in self._medians:
            z = np.zeros((1, self.sizes[name] or 1))
            self._medians[name] = self.laws[name].from_normal(z)
        return self._medians[name]

    def medians(self, parameters: Mapping[str, Any]) -> dict[str, Floats]:
        used = (e.names for e in parameters.values() if isinstance(e, Expression))
        return {name: self.median(name) for names in used for name in names}

    def compile(self, text: Any) -> Expression:
        words = NAME.findall(text) if isinstance(text, str) else []
        try:
            expression = Expression(text, self.sizes, self._whole)
        except StudyError as error:
            for word in words:
                if f"uses '{word}', which is not an input" in error.problem and (
                    later := find_name(word, self._names)
                ):
                    problem = f"uses {later}, which is not an earlier input. Put that one first."
                    raise StudyError(problem) from None
            raise
        if not self.laws.keys() >= set(expression.names):
            raise Unreadable
        self.uses.update(expression.names)
        return expression

    def simplify(self, expression: Expression) -> float | Expression:
        """Its value, if that never varies."""
        if expression.size or not self._fixed.issuperset(expression.names):
            return expression
        return float(expression({name: self.median(name) for name in expression.names})[0])
