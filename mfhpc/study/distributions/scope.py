"""The inputs that an entry of `[inputs]` may use: those before it."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.expressions import CONSTANTS, KEYWORDS, MAX_LENGTH, NAME, Expression
from mfhpc.study.distributions.dependent import Dependent
from mfhpc.study.distributions.marginal import Marginal
from mfhpc.text import find_name

_NOT_CALLED = re.compile(rf"{NAME.pattern}\b(?!\s*\()")


class Unreadable(Exception):
    """Raised when an entry depends on another, whose fault has already been reported."""


class Scope:
    """The inputs that have been read so far, against which expressions are compiled."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        """Start with no input read. `names` are those of all inputs, earlier or not."""
        self._names = list(names)
        self._unusable = [n for n in self._names if NAME.match(n) and not NAME.fullmatch(n)]
        self.sizes: dict[str, int | None] = {}  # also of those that could not be read
        self.distributions: dict[str, Marginal] = {}
        self.uses: set[str] = set()  # all that the expressions so far have named
        self._whole: set[str] = set()
        self._fixed: set[str] = set()  # constants, and what is derived from them alone
        self._medians: dict[str, Floats] = {}

    def add(self, name: str, distribution: Marginal, size: int | None) -> None:
        self.sizes[name] = size
        if isinstance(distribution, Dependent):
            parents = {parent: self.median(parent) for parent in distribution.parents}
            self._medians[name] = distribution.given(parents, np.zeros((1, size or 1)))
        self.distributions[name] = distribution
        if distribution.whole:
            self._whole.add(name)
        if not distribution.random and self._fixed.issuperset(distribution.parents):
            self._fixed.add(name)

    def median(self, name: str) -> Floats:
        """Return an input's value where all normal variables are 0, as one row."""
        if name not in self._medians:
            z = np.zeros((1, self.sizes[name] or 1))
            self._medians[name] = self.distributions[name].from_normal(z)
        return self._medians[name]

    def medians(self, parameters: Mapping[str, Any]) -> dict[str, Floats]:
        """Return the `median` of each input that these parameters use."""
        used = (e.names for e in parameters.values() if isinstance(e, Expression))
        return {name: self.median(name) for names in used for name in names}

    def compile(self, text: Any) -> Expression:
        """Compile an expression in the earlier inputs, and add those that it names to `uses`."""
        if isinstance(text, str):
            self._check_names(text[:MAX_LENGTH])
        expression = Expression(text, self.sizes, self._whole)
        if not self.distributions.keys() >= set(expression.names):
            raise Unreadable
        self.uses.update(expression.names)
        return expression

    def _check_names(self, text: str) -> None:
        """Raise `StudyError` if the text uses a later input, or one whose name is no identifier.

        Otherwise a later `D` would pass for an earlier `d`, and a later `e` for 2.718.
        """
        for name in self._unusable:
            if name in text and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text):
                raise StudyError(
                    f"cannot use the input '{name}'. Rename it with letters, digits and '_' only."
                )
        for word in _NOT_CALLED.findall(text):
            if word in self.sizes or (
                word in KEYWORDS + tuple(CONSTANTS) and word not in self._names
            ):
                continue
            if (late := find_name(word, self._names)) and late not in self.sizes:
                raise StudyError(f"uses {late}, which is not an earlier input. Put that one first.")

    def simplify(self, expression: Expression) -> float | Expression:
        """Return the expression's value if it is a scalar that never varies, or else itself."""
        if expression.size or not self._fixed.issuperset(expression.names):
            return expression
        return float(expression({name: self.median(name) for name in expression.names})[0])
