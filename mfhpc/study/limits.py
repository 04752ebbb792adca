"""From a model's outputs to its limit-state function g. Failure is g <= 0."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.options import Options


class Limit(Options):
    fails_above: float | None = None
    fails_below: float | None = None

    @model_validator(mode="after")
    def _one_side(self) -> Self:
        if self.fails_above is not None and self.fails_below is not None:
            raise StudyError("cannot go with fails_above. Keep one of the two.", "fails_below")
        return self

    @property
    def given(self) -> bool:
        return self.fails_above is not None or self.fails_below is not None

    @property
    def value(self) -> float:
        return (self.fails_below or 0.0) if self.fails_above is None else self.fails_above

    @property
    def sign(self) -> float:
        """dg / d(response)"""
        return 1.0 if self.fails_above is None else -1.0


def margins(values: Floats, limits: Sequence[Limit]) -> Floats:
    """(row, output with a limit). `values` has one column for each of `limits`."""
    if len(limits) == 1:
        return limits[0].sign * (values[:, :1] - limits[0].value)
    # Relative to their limits, so that metres and pascals can be compared.
    given = [
        (limit, column) for limit, column in zip(limits, values.T, strict=False) if limit.given
    ]
    return np.column_stack([v.sign * (c - v.value) / (abs(v.value) or 1.0) for v, c in given])


def limit_state(values: Floats, limits: Sequence[Limit], fails_when: str) -> Floats:
    """g for each row of `values`."""
    each = margins(values, limits)
    return each.min(axis=1) if fails_when == "any" else each.max(axis=1)


class Side(NamedTuple):
    """One margin: slope * (output - limit)."""

    output: str
    limit: float
    slope: float

    def margin(self, value: float) -> float:
        return self.slope * (value - self.limit)

    def value(self, margin: Any) -> Any:
        return self.limit + margin / self.slope


def sides(outputs: Sequence[str], limits: Sequence[Limit]) -> list[Side]:
    """In the order of `margins`."""
    if len(limits) == 1:
        return [Side(outputs[0], limits[0].value, limits[0].sign)]
    given = zip(outputs, limits, strict=True)
    return [Side(name, v.value, v.sign / (abs(v.value) or 1.0)) for name, v in given if v.given]
