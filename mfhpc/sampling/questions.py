"""What a campaign is asked beside P, in the terms of a method."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mfhpc.arrays import Floats, Ints


class Questions(NamedTuple):
    """The other limits, probabilities and swept values that a method may aim its runs at."""

    margin: int = 0  # the one whose limit is in question
    levels: tuple[float, ...] = ()  # of that margin, at which the other limits lie
    probabilities: tuple[float, ...] = ()  # for which the limits are wanted
    # With a sweep, u has one more coordinate, which picks one of these values with equal chances.
    # The first is the study's own. They are standardised, as a surrogate should see them.
    sweep: tuple[float, ...] = ()

    @property
    def asked(self) -> bool:
        return bool(self.levels or self.probabilities or self.sweep)

    @property
    def cases(self) -> int:
        return len(self.sweep) or 1

    def case(self, u: Floats) -> Ints:
        """Return for each point the place of its value in the sweep."""
        if not self.sweep:
            return np.zeros(len(u), int)
        return np.minimum((special.ndtr(u[:, -1]) * self.cases).astype(int), self.cases - 1)

    def coordinate(self, case: Ints | int) -> Floats:
        """Return a value of u's last coordinate that picks this case."""
        return special.ndtri((np.asarray(case) + 0.5) / self.cases)

    def in_case(self, u: Floats, case: int) -> Floats:
        """Return the points with the swept constant at this one of its values."""
        if not self.sweep:
            return u
        return np.column_stack([u[:, :-1], np.full(len(u), self.coordinate(case))])

    def own(self, u: Floats) -> Floats:
        """Return factors for the weights that restrict a sum to the study's own case."""
        return (self.case(u) == 0) * float(self.cases)

    def seen(self, u: Floats) -> Floats:
        """Put the swept value, in which HF is smooth, in place of the coordinate that picks it."""
        if not self.sweep:
            return u
        return np.column_stack([u[:, :-1], np.array(self.sweep)[self.case(u)]])
