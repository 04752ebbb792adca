"""From a model's outputs to its limit-state function g. Failure is g <= 0."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.options import Options


class Limit(Options):
    """With both keys, failure lies outside the band between them."""

    fails_above: float | None = None
    fails_below: float | None = None

    @model_validator(mode="after")
    def _leaves_a_band(self) -> Self:
        above, below = self.fails_above, self.fails_below
        if above is not None and below is not None and below >= above:
            raise StudyError(
                f"must be less than fails_above (got {below:g} and {above:g}), or every response "
                "would fail. Swap them, or keep one of the two.",
                "fails_below",
            )
        return self

    @property
    def given(self) -> bool:
        return self.fails_above is not None or self.fails_below is not None

    @property
    def two_sided(self) -> bool:
        return self.fails_above is not None and self.fails_below is not None

    @property
    def sides(self) -> "list[Limit]":
        """As one-sided limits, the upper first."""
        if not self.two_sided:
            return [self]
        return [self.model_copy(update={key: None}) for key in ("fails_below", "fails_above")]

    @property
    def value(self) -> float:
        assert not self.two_sided, "ask each of its sides"
        return (self.fails_below or 0.0) if self.fails_above is None else self.fails_above

    @property
    def sign(self) -> float:
        """dg / d(response)"""
        assert not self.two_sided, "ask each of its sides"
        return 1.0 if self.fails_above is None else -1.0

    def signs(self, response: Floats) -> Floats:
        """dg / d(response), on the side that is nearer to each response."""
        nearer = np.argmin([side.sign * (response - side.value) for side in self.sides], axis=0)
        return np.array([side.sign for side in self.sides])[nearer]


def margins(values: Floats, limits: Sequence[Limit], fails_when: str) -> Floats:
    """(row, margin). `values` has one column for each of `limits`.

    Each side of a band has a margin of its own, which is as smooth as the output. Where all
    outputs must fail, a band has one, since either side is enough for that output.
    """
    columns = []
    for limit, column in zip(limits, values.T, strict=False):
        if limit.given or len(limits) == 1:
            own = [v.sign * (column - v.value) / _size(limit, limits) for v in limit.sides]
            columns += own if fails_when == "any" else [np.min(own, axis=0)]
    return np.column_stack(columns)


def limit_state(values: Floats, limits: Sequence[Limit], fails_when: str) -> Floats:
    """g for each row of `values`."""
    each = margins(values, limits, fails_when)
    return each.min(axis=1) if fails_when == "any" else each.max(axis=1)


class Side(NamedTuple):
    """One margin: slope * (output - limit)."""

    output: str
    limit: float
    slope: float
    folded: bool = False  # one margin for both sides of a band, which leaves the output unknown

    def margin(self, value: float) -> float:
        return self.slope * (value - self.limit)

    def value(self, margin: Any) -> Any:
        return self.limit + margin / (np.nan if self.folded else self.slope)


def sides(outputs: Sequence[str], limits: Sequence[Limit], fails_when: str) -> list[Side]:
    """In the order of `margins`."""
    found = []
    for name, limit in zip(outputs, limits, strict=True):
        if limit.given or len(limits) == 1:
            own = [Side(name, v.value, v.sign / _size(limit, limits)) for v in limit.sides]
            fold = limit.two_sided and fails_when == "all"
            found += [own[0]._replace(folded=True)] if fold else own
    return found


def _size(limit: Limit, limits: Sequence[Limit]) -> float:
    """Several outputs are taken relative to their limits, so that metres and pascals compare."""
    return (len(limits) > 1 and max(abs(side.value) for side in limit.sides)) or 1.0
