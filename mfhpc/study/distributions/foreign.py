"""Distributions given as objects: SciPy's frozen ones, its newer classes, and OpenTURNS'.

They are known by their methods, so that neither OpenTURNS nor a recent SciPy is needed.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.study.distributions.continuous import Continuous
from mfhpc.study.distributions.discrete import Discrete
from mfhpc.study.distributions.families import parameters_of
from mfhpc.study.distributions.marginal import Marginal

_ONE_EACH = "Give each input a distribution of its own."


def from_object(distribution: Any, lower: float = -math.inf, upper: float = math.inf) -> Marginal:
    """Wrap a distribution of SciPy or OpenTURNS as a marginal, truncated to the bounds."""
    if (
        isinstance(distribution, stats.rv_continuous | stats.rv_discrete)
        and not distribution.shapes
    ):
        distribution = distribution()
    if isinstance(getattr(distribution, "dist", None), stats.rv_continuous | stats.rv_discrete):
        if any(map(np.ndim, parameters_of(distribution).values())):
            raise StudyError(f"has array parameters. {_ONE_EACH}")
        if isinstance(distribution.dist, stats.rv_discrete):
            return Discrete.from_distribution(distribution, lower, upper)
        return Continuous(distribution, lower, upper)
    if hasattr(distribution, "iccdf") and not isinstance(distribution, type):
        return _from_random_variable(distribution, lower, upper)
    if hasattr(distribution, "computeQuantile") and not isinstance(distribution, type):
        return _from_openturns(distribution, lower, upper)
    formula = (
        f' For a formula, write {{ expression = "{distribution:.80}" }}.'
        if type(distribution) is str
        else ""
    )
    raise StudyError(
        'must be a table like { distribution = "normal", mean = 0, std = 1 }, a number, or a '
        "distribution of SciPy or OpenTURNS with its parameters "
        f"(got {distribution!r:.80}).{formula}"
    )


def _from_random_variable(distribution: Any, lower: float, upper: float) -> Marginal:
    if np.ndim(distribution.support()) > 1:
        raise StudyError(f"has array parameters. {_ONE_EACH}")
    if np.isnan(distribution.support()).any():
        raise StudyError(
            f"has parameters that {type(distribution).__name__} does not allow. Correct them."
        )
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(distribution).__mro__):
        return Discrete.from_distribution(distribution, lower, upper)
    return Continuous(_RandomVariable(distribution), lower, upper)


class _RandomVariable:
    """One of SciPy's newer classes, under the method names of the older."""

    def __init__(self, distribution: Any) -> None:
        self.name, self._distribution = f"SciPy's {type(distribution).__name__}", distribution
        self.cdf, self.sf = distribution.cdf, distribution.ccdf
        self.logcdf, self.logsf = distribution.logcdf, distribution.logccdf
        self.ppf, self.logpdf = distribution.icdf, distribution.logpdf
        self.support = distribution.support

    def isf(self, p: Floats) -> Floats:
        try:
            return self._distribution.iccdf(p)
        except TypeError:  # SciPy 1.17 raises it far out, if it has no formula for the quantile.
            return self._distribution.iccdf(p, method="inversion")


def _from_openturns(distribution: Any, lower: float, upper: float) -> Marginal:
    if distribution.getDimension() != 1:
        raise StudyError(f"has {distribution.getDimension()} dimensions. {_ONE_EACH}")
    if distribution.isDiscrete():
        values = np.ravel(distribution.getSupport())
        masses = np.ravel(distribution.getProbabilities())
        return Discrete.within_bounds(values, masses, lower, upper)
    if not distribution.isContinuous():
        raise StudyError("is partly discrete. Derive it from a discrete and a continuous input.")
    return Continuous(_OpenTurns(distribution), lower, upper)


class _OpenTurns:
    """A continuous marginal of OpenTURNS, under SciPy's method names."""

    def __init__(self, distribution: Any) -> None:
        self.name, self._distribution = f"OpenTURNS' {distribution.getName()}", distribution
        self.cdf = partial(_at_points, distribution.computeCDF)
        self.sf = partial(_at_points, distribution.computeComplementaryCDF)
        self.logpdf = partial(_at_points, distribution.computeLogPDF)

    def logcdf(self, x: Floats) -> Floats:
        return np.log(self.cdf(x))

    def logsf(self, x: Floats) -> Floats:
        return np.log(self.sf(x))

    def ppf(self, p: Floats, from_above: bool = False) -> Floats:
        quantiles = (
            self._distribution.computeQuantile(p.ravel().tolist(), from_above) if p.size else []
        )
        return np.array(quantiles).reshape(p.shape)

    def isf(self, p: Floats) -> Floats:
        return self.ppf(p, from_above=True)

    def support(self) -> tuple[float, float]:
        ends = self._distribution.getRange()
        return (
            ends.getLowerBound()[0] if ends.getFiniteLowerBound()[0] else -math.inf,
            ends.getUpperBound()[0] if ends.getFiniteUpperBound()[0] else math.inf,
        )


def _at_points(function: Callable[[Any], Any], x: Any) -> Floats:
    finite = np.clip(np.nan_to_num(x), -1e150, 1e150)  # some distributions give NaN at infinity
    return np.array(function(finite.reshape(-1, 1))).reshape(np.shape(x))
