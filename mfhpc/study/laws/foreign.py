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
from mfhpc.study.laws.continuous import Continuous
from mfhpc.study.laws.discrete import Discrete
from mfhpc.study.laws.families import parameters_of
from mfhpc.study.marginal import Marginal

_ONE_EACH = "Give each input a distribution of its own."


def from_object(law: Any, lower: float = -math.inf, upper: float = math.inf) -> Marginal:
    if isinstance(law, stats.rv_continuous | stats.rv_discrete) and not law.shapes:
        law = law()
    if isinstance(getattr(law, "dist", None), stats.rv_continuous | stats.rv_discrete):
        if any(map(np.ndim, parameters_of(law).values())):
            raise StudyError(f"has array parameters. {_ONE_EACH}")
        if isinstance(law.dist, stats.rv_discrete):
            return Discrete.from_law(law, lower, upper)
        return Continuous(law, lower, upper)
    if hasattr(law, "iccdf") and not isinstance(law, type):
        return _from_random_variable(law, lower, upper)
    if hasattr(law, "computeQuantile") and not isinstance(law, type):
        return _from_openturns(law, lower, upper)
    formula = f' For a formula, write {{ expression = "{law:.80}" }}.' if type(law) is str else ""
    raise StudyError(
        'must be a table like { distribution = "normal", mean = 0, std = 1 }, a number, or a '
        f"distribution of SciPy or OpenTURNS with its parameters (got {law!r:.80}).{formula}"
    )


def _from_random_variable(law: Any, lower: float, upper: float) -> Marginal:
    if np.ndim(law.support()) > 1:
        raise StudyError(f"has array parameters. {_ONE_EACH}")
    if np.isnan(law.support()).any():
        raise StudyError(f"has parameters that {type(law).__name__} does not allow. Correct them.")
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__):
        return Discrete.from_law(law, lower, upper)
    return Continuous(_RandomVariable(law), lower, upper)


class _RandomVariable:
    """One of SciPy's newer classes, under the method names of the older."""

    def __init__(self, law: Any) -> None:
        self.name, self._law = f"SciPy's {type(law).__name__}", law
        self.cdf, self.sf, self.logcdf, self.logsf = law.cdf, law.ccdf, law.logcdf, law.logccdf
        self.ppf, self.logpdf, self.support = law.icdf, law.logpdf, law.support

    def isf(self, p: Floats) -> Floats:
        try:
            return self._law.iccdf(p)
        except TypeError:  # SciPy 1.17 raises it far out, for a law with no formula for this
            return self._law.iccdf(p, method="inversion")


def _from_openturns(law: Any, lower: float, upper: float) -> Marginal:
    if law.getDimension() != 1:
        raise StudyError(f"has {law.getDimension()} dimensions. {_ONE_EACH}")
    if law.isDiscrete():
        values, masses = np.ravel(law.getSupport()), np.ravel(law.getProbabilities())
        return Discrete.within_bounds(values, masses, lower, upper)
    if not law.isContinuous():
        raise StudyError("is partly discrete. Derive it from a discrete and a continuous input.")
    return Continuous(_OpenTurns(law), lower, upper)


class _OpenTurns:
    """A continuous marginal of OpenTURNS, under SciPy's method names."""

    def __init__(self, law: Any) -> None:
        self.name, self._law = f"OpenTURNS' {law.getName()}", law
        self.cdf = partial(_at_points, law.computeCDF)
        self.sf = partial(_at_points, law.computeComplementaryCDF)
        self.logpdf = partial(_at_points, law.computeLogPDF)

    def logcdf(self, x: Floats) -> Floats:
        return np.log(self.cdf(x))

    def logsf(self, x: Floats) -> Floats:
        return np.log(self.sf(x))

    def ppf(self, p: Floats, from_above: bool = False) -> Floats:
        quantiles = self._law.computeQuantile(p.ravel().tolist(), from_above) if p.size else []
        return np.array(quantiles).reshape(p.shape)

    def isf(self, p: Floats) -> Floats:
        return self.ppf(p, from_above=True)

    def support(self) -> tuple[float, float]:
        ends = self._law.getRange()
        return (
            ends.getLowerBound()[0] if ends.getFiniteLowerBound()[0] else -math.inf,
            ends.getUpperBound()[0] if ends.getFiniteUpperBound()[0] else math.inf,
        )


def _at_points(function: Callable[[Any], Any], x: Any) -> Floats:
    finite = np.clip(np.nan_to_num(x), -1e150, 1e150)  # some laws give NaN at infinity
    return np.array(function(finite.reshape(-1, 1))).reshape(np.shape(x))
