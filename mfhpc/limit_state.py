"""Says when a run has failed. Nothing else in the package decides that.

A model's outputs give one margin for each limit, and the margins give the limit-state function g.
A margin is negative beyond its limit, and a run has failed if g <= 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from mfhpc.arrays import Bools, Floats
from mfhpc.errors import StudyError
from mfhpc.options import Options


class Limit(Options):
    """The limit of one output. With both keys, failure lies outside the band between them."""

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
        """The limit as one-sided limits, the upper first."""
        if not self.two_sided:
            return [self]
        return [self.model_copy(update={key: None}) for key in ("fails_below", "fails_above")]

    @property
    def value(self) -> float:
        assert not self.two_sided, "ask each of its sides"
        return (self.fails_below or 0.0) if self.fails_above is None else self.fails_above

    @property
    def sign(self) -> float:
        """The derivative of the margin by the output."""
        assert not self.two_sided, "ask each of its sides"
        return 1.0 if self.fails_above is None else -1.0

    def signs(self, response: Floats) -> Floats:
        """Return the derivative of g by the output, on the side that is nearer to each response."""
        nearer = np.argmin([side.sign * (response - side.value) for side in self.sides], axis=0)
        return np.array([side.sign for side in self.sides])[nearer]


class Side(NamedTuple):
    """One margin, which is slope * (output - limit)."""

    output: str
    limit: float
    slope: float
    folded: bool = False  # Both sides of a band share this margin, so it does not give the output.

    def margin(self, value: Any) -> Any:
        return self.slope * (value - self.limit)

    def value(self, margin: Any) -> Any:
        return self.limit + margin / (np.nan if self.folded else self.slope)


@dataclass(frozen=True)
class LimitState:
    """A model's limits, the logic that joins them, and what a run that ends in an error means.

    Arrays of margins have one margin for each of `sides` along their last axis. They are NaN
    after an error.
    """

    limits: Mapping[str, Limit]  # by output, in the model's order
    fails_when: Literal["any", "all"] = "any"
    on_error: str = "bound"

    @classmethod
    def from_description(cls, model: Mapping[str, Any]) -> Self:
        """Rebuild the limit state of a model as a stored campaign describes it."""
        limits = {
            name: Limit.parse({key: output[key] for key in Limit.model_fields})
            for name, output in model["outputs"].items()
        }
        return cls(limits, model["fails_when"], model["on_error"])

    def with_on_error(self, on_error: str) -> Self:
        return replace(self, on_error=on_error)

    @property
    def errors_safe(self) -> bool:
        """Whether the estimate counts no error as a failure."""
        return self.on_error in ("safe", "ignore")

    @property
    def in_series(self) -> bool:
        """Whether any one margin is enough for failure."""
        return self.fails_when == "any"

    @cached_property
    def _bounds(self) -> list[tuple[int, list[Limit], float]]:
        """For each margin: its output's column, its one-sided limits, and its unit.

        Each side of a band has a margin of its own, which is as smooth as the output. Where all
        outputs must fail, the sides share one, since either is enough for that output. Several
        outputs are taken relative to their limits, so that metres and pascals compare.
        """
        several, found = len(self.limits) > 1, []
        for column, limit in enumerate(self.limits.values()):
            if limit.given or not several:
                unit = (several and max(abs(side.value) for side in limit.sides)) or 1.0
                groups = [[side] for side in limit.sides] if self.in_series else [limit.sides]
                found += [(column, group, unit) for group in groups]
        return found

    @cached_property
    def sides(self) -> list[Side]:
        """What each margin measures."""
        names = list(self.limits)
        return [
            Side(names[column], group[0].value, group[0].sign / unit, folded=len(group) > 1)
            for column, group, unit in self._bounds
        ]

    @cached_property
    def cut_sets(self) -> list[list[int]]:
        """The failure modes. A run fails if all margins of one of them are at most 0."""
        margins = list(range(len(self.sides)))
        return [[margin] for margin in margins] if self.in_series else [margins]

    def __call__(self, outputs: Floats) -> Floats:
        """Return g for each row of outputs."""
        return self.g(self.margins(outputs))

    def margins(self, outputs: Floats) -> Floats:
        """Return the margins of each row of outputs."""
        return np.column_stack(
            [
                np.min([v.sign * (outputs[:, column] - v.value) / unit for v in group], axis=0)
                for column, group, unit in self._bounds
            ]
        )

    def g(self, margins: Floats) -> Floats:
        """Join the margins into the limit-state function."""
        return np.min([margins[..., mode].max(axis=-1) for mode in self.cut_sets], axis=0)

    def failed(self, margins: Floats, errors_fail: bool = False) -> Bools:
        g = self.g(margins)
        return (g <= 0) | (np.isnan(g) & errors_fail)

    def probability(self, of_margins: Floats) -> Floats:
        """Return the probability of failure, from independent ones that each margin is <= 0."""
        modes = np.array([of_margins[..., mode].prod(axis=-1) for mode in self.cut_sets])
        # This is 1 - prod(1 - p), in a form that keeps the digits of a small probability.
        return -np.expm1(np.log1p(-np.minimum(modes, 1 - 1e-16)).sum(axis=0))

    def critical_levels(self, margins: Floats, margin: int, errors_fail: bool = False) -> Floats:
        """Return for each point the lowest level of one margin's limit at which the point fails."""
        settled = np.where(margins <= 0, -np.inf, np.inf)
        settled[..., margin] = margins[..., margin]
        levels = self.g(settled)
        return np.where(np.isnan(levels), -np.inf if errors_fail else np.inf, levels)
