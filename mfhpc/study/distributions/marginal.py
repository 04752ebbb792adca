"""The base class of the inputs' distributions, and the simplest kind: a constant."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.study.distributions.fit import Fit

_SAME_CONSTANT = 1e-6  # a file may not hold all its digits


class Marginal(ABC):
    """One input's distribution, as a map from a standard normal variable z to its value x."""

    distribution: Any = None  # a distribution with SciPy's methods, or a constant's value
    constant = False
    random = True  # whether it has a column in u
    discrete = False
    whole = False  # whether a deck gets it as an integer
    is_normal = False
    parents: tuple[str, ...] = ()  # the inputs that it depends on
    fit: Fit | None = None

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return the distribution as a table of a study file."""

    @abstractmethod
    def from_normal(self, z: Floats) -> Floats:
        """Return the quantile at Phi(z), accurately in both tails."""

    @abstractmethod
    def to_normal(self, x: Floats) -> Floats:
        """Invert `from_normal`. Give NaN for a value that this distribution cannot have."""

    def slope(self, z: Floats, x: Floats) -> Floats:
        """Return dx/dz at x = from_normal(z)."""
        return np.zeros_like(z)

    def log_density(self, x: Floats) -> Floats:
        """Return the log of the density or, for a discrete input, of the state's probability."""
        return np.full(np.shape(x), np.nan)

    def moments(self) -> tuple[float, float]:
        """Return the mean and the standard deviation, with NaN for one that does not exist."""
        return math.nan, math.nan

    @cached_property
    def identity(self) -> object:
        """A key that is equal only for inputs that can be mapped in one call."""
        described = self.describe()
        return self if self.parents or "digest" in described else repr(described)


class Constant(Marginal):
    constant, random = True, False

    def __init__(self, value: float) -> None:
        self.distribution = value

    def describe(self) -> dict[str, Any]:
        return {"distribution": "constant", "value": self.distribution}

    def from_normal(self, z: Floats) -> Floats:
        return np.full(z.shape, self.distribution)

    def to_normal(self, x: Floats) -> Floats:
        return np.where(np.isclose(x, self.distribution, rtol=_SAME_CONSTANT, atol=0), 0.0, np.nan)

    def moments(self) -> tuple[float, float]:
        return self.distribution, 0.0
