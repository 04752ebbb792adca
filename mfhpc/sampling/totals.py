"""Sums over a weighted sample, with their variances. docs/answers.md derives them."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.sampling.estimate import Estimate, effective_size
from mfhpc.sampling.weighted import WeightedSample

_MOST_DOF = 40  # the method's own variance, which every total shares, is not known any better
_FARTHEST_SHIFT = 3.0  # standard deviations; a sample that is further from P is scaled to it


class Total(NamedTuple):
    """Sums with their variances and degrees of freedom: one entry for each column summed."""

    value: Floats
    variance: Floats
    dof: Floats

    @property
    def reach(self) -> Floats:
        """Half the width of a 95 % interval."""
        return special.stdtrit(self.dof, 0.975) * np.sqrt(self.variance)


class _TotalTerms(NamedTuple):
    """A sum, and the terms by group and by draw that its variance comes from."""

    value: Floats  # (column,)
    groups: Floats  # (group, column)
    draws: Floats  # (draw, column): the surrogate's doubt, as terms whose squares sum to it


class Totals:
    """Sums over events of a weighted sample, made consistent with the method's estimate of P.

    An event is a (draw, row) array of truth values.

    The method's estimate of P knows more than its sample does: all the points before thinning,
    LF models, and the error of a constant factor. So each total is moved with P, as far as
    the two go together, and takes on that part of P's variance.
    """

    def __init__(self, sample: WeightedSample, failed: Bools, estimate: Estimate) -> None:
        self.sample, self.failed, self.estimate = sample, failed, estimate
        self.groups: Ints
        if sample.divisor is None:
            present, self.groups = np.unique(sample.groups, return_inverse=True)
            self._count = len(present)
        else:
            self.groups, self._count = sample.groups, len(sample.divisor)
        self._of_p = self._terms(failed, None)
        self._own = float(self._covariance(self._of_p, self._of_p)[0])

    def masses(self, event: Bools) -> Floats:
        """Return each row's part of the event's probability."""
        return self.sample.weights * event.mean(axis=0)

    def effective_size(self, event: Bools) -> float:
        """Return the number of independent rows, of equal weight, that would say as much."""
        return effective_size(np.bincount(self.groups, np.maximum(self.masses(event), 0)))

    def _terms(self, event: Bools, values: Floats | None) -> _TotalTerms:
        rows = np.flatnonzero(event.any(axis=0))
        values = np.ones((len(rows), 1)) if values is None else values
        event, weights = event[:, rows], self.sample.weights[rows]
        places = self.groups[rows], np.arange(len(rows))
        shape = self._count, len(rows)
        groups = sparse.csr_array((weights * event.mean(axis=0), places), shape) @ values
        value = groups.sum(axis=0)
        if self.sample.divisor is not None:
            groups -= np.outer(self.sample.divisor, value)
        # A control variate's own doubt is in its group's term already.
        draws = (event * np.maximum(weights, 0)) @ values
        return _TotalTerms(
            value, groups, (draws - draws.mean(axis=0)) / math.sqrt(len(draws) - 1 or 1)
        )

    def _covariance(self, a: _TotalTerms, b: _TotalTerms) -> Floats:
        size = max(self.sample.size, 2)
        products = (a.groups * b.groups).sum(axis=0)
        products -= a.groups.sum(axis=0) * b.groups.sum(axis=0) / size
        return products * size / (size - 1) + (a.draws * b.draws).sum(axis=0)

    def total(self, event: Bools, values: Floats | None = None) -> Total:
        """Sum `values` over the event. They have a row for each row that is in it in any draw."""
        terms, p = self._terms(event, values), self.estimate.probability
        value, variance = terms.value, np.maximum(self._covariance(terms, terms), 0)
        spread = np.square(np.square(terms.groups)).sum(axis=0) / 2
        spread += (terms.draws**2).sum(axis=0) ** 2 / (len(terms.draws) - 1 or 1)
        dof = np.clip(variance**2 / (spread + 1e-300), 2, min(_MOST_DOF, max(self._count - 1, 2)))
        if p <= 0 or (summed := float(self._of_p.value[0])) <= 0:
            return Total(value, variance, dof)
        of_p, own = min(self.estimate.cov, 10) ** 2, self._own / summed**2
        scaled = of_p >= own or abs(p / summed - 1) > _FARTHEST_SHIFT * math.sqrt(own)
        if scaled and len(terms.draws) > 1 and not (event & self.failed).any():
            return Total(value, variance, dof)  # a surrogate has no common factor to pass on
        if scaled:
            variance = variance + value**2 * max(of_p - own, 0)
            return Total(value * p / summed, variance * (p / summed) ** 2, dof)
        slope = self._covariance(terms, self._of_p) / self._own
        variance = np.maximum(variance - slope**2 * self._own, 0) + slope**2 * of_p * p**2
        return Total(value + slope * (p - summed), variance, dof)

    def probability(self, event: Bools) -> Estimate | None:
        """Return the event's probability, or None if the sample gives it no weight."""
        if np.array_equal(event, self.failed):
            return self.estimate if self.estimate.probability > 0 else None
        (value,), (variance,), (dof,) = self.total(event)
        if value <= 0:
            return None
        # No probability is surer than one row more or less.
        variance = max(variance, (value / max(self.effective_size(event), 1)) ** 2)
        return Estimate.from_variance(float(value), float(variance), float(dof))
