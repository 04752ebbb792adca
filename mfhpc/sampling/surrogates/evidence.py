"""The HF runs that surrogates learn from, sorted into values and labels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.limit_state import LimitState
from mfhpc.sampling.questions import Questions
from mfhpc.sampling.surrogates.features import Points

_TIES = 3  # so many equal values are no coincidence
_STEPS = 4  # so many tied values mean a response that comes in steps
_ABSURD = 1e6  # times the typical margin: such a value comes from a solver that diverged


@dataclass(frozen=True)
class Evidence:
    """The first `earlier` rows were not chosen by this campaign's method."""

    u: Floats
    margins: Floats  # of HF; NaN after an error
    cheap: dict[str, Floats]  # the margins of each LF model at the same points
    earlier: int
    standardised: Callable[[Floats], Floats]
    questions: Questions = field(default_factory=Questions)
    emulators: Sequence[Callable[[Floats], Floats]] = ()  # they speak if no LF model is run

    def __len__(self) -> int:
        return len(self.u)

    def plus(self, u: Floats, margins: Floats, cheap: dict[str, Floats]) -> Self:
        """A model that has been given up stays as far as it got."""
        longer = {model: np.concatenate([self.cheap[model], new]) for model, new in cheap.items()}
        u, margins = np.concatenate([self.u, u]), np.concatenate([self.margins, margins])
        return replace(self, u=u, margins=margins, cheap=self.cheap | longer)

    def take(self, rows: Ints | slice, models: Sequence[str]) -> tuple[Floats, dict[str, Floats]]:
        return self.u[rows], {model: self.cheap[model][rows] for model in models}

    def points(self, rows: Ints, models: Sequence[str]) -> Points:
        return self.viewer(models)(*self.take(rows, models))

    def viewer(self, models: Sequence[str]) -> Callable[[Floats, dict[str, Floats]], Points]:
        """Gives any points as a process sees them that is told about these models."""
        standardised, questions, emulators = self.standardised, self.questions, self.emulators

        def view(u: Floats, cheap: dict[str, Floats]) -> Points:
            margins = [cheap[model] for model in models] or [emulate(u) for emulate in emulators]
            return Points(questions.seen(u), standardised(u), np.hstack([u[:, :0], *margins]))

        return view

    def failed(self, limit_state: LimitState) -> Bools:
        """By their outputs, so an error is no failure here."""
        return limit_state.failed(self.margins)

    def failures(self, limit_state: LimitState, errors_fail: bool) -> int:
        return int(np.count_nonzero(self.failed(limit_state) | (self.error & errors_fail)))

    def lacks(self, models: Sequence[str]) -> Bools:
        """The runs at which one of these LF models has no result."""
        return (
            np.isnan(np.hstack([self.u[:, :0], *(self.cheap[m] for m in models)])).sum(axis=1) > 0
        )

    @cached_property
    def error(self) -> Bools:
        return np.isnan(self.margins[:, 0])

    @cached_property
    def sentinels(self) -> Bools:
        """(row, margin): the values that say on which side of the limit a run lies, but no more.

        They are a solver's code for collapse, a verdict, a plateau, or what is left of divergence.
        """
        found = np.zeros(self.margins.shape, bool)
        for column, g in enumerate(self.margins[~self.error].T):
            if not len(g):
                break
            marked = np.abs(g) > min(
                _ABSURD * (np.quantile(np.abs(g), 0.25, method="lower") or np.inf), 1e100
            )
            values, counts = np.unique(g[~marked], return_counts=True)
            if len(values) and np.count_nonzero(counts >= _TIES) < _STEPS:
                marked |= np.isin(g, values[[0, -1]][counts[[0, -1]] >= _TIES])
            found[~self.error, column] = marked
        return found
