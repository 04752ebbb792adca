"""A sum of independent, like terms, kept without the terms."""

import operator
from typing import NamedTuple, Self

import numpy as np

from mfhpc.arrays import Floats


class Sum(NamedTuple):
    """The number of terms, and the sums of their first four powers."""

    n: int = 0
    total: float = 0.0
    squares: float = 0.0
    cubes: float = 0.0
    fourths: float = 0.0

    @classmethod
    def of(cls, terms: Floats, n: int) -> Self:
        """Return the sum of n terms, of which those that are not given are 0."""
        squares = np.square(terms)
        powers = terms.sum(), squares.sum(), squares @ terms, squares @ squares
        return cls(n, *map(float, powers))

    def plus(self, terms: Floats, n: int) -> Self:
        return type(self)(*map(operator.add, self, self.of(terms, n)))

    @property
    def mean(self) -> float:
        return self.total / self.n

    @property
    def effective_size(self) -> float:
        """Kish's effective number of terms, if they are of one sign."""
        return self.total**2 / self.squares if self.squares else 0.0

    def variance(self, scale: float = 1.0) -> tuple[float, float]:
        """Return the variance of `scale` times the sum, and its dof as in `variance_of_sum`."""
        if self.n < 2:
            return scale**2 * self.squares, 1.0
        n, mean = self.n, self.mean
        second = self.squares - n * mean**2
        if second <= 1e-12 * self.squares:
            return 0.0, n - 1.0
        fourth = self.fourths - 4 * mean * self.cubes + 6 * mean**2 * self.squares - 3 * n * mean**4
        spread = (fourth / second / second - 1 / n) * (1 - 1 / n) ** 2
        dof = min(n - 1.0, 2 / spread) if spread > 0 else n - 1.0
        return scale**2 * second * n / (n - 1), dof
