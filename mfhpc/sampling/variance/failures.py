"""The failures among a stream's samples. Neither the points nor the safe samples are kept."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.sampling.context import Runs
from mfhpc.sampling.estimate import ZERO_COUNT_BOUND, Estimate
from mfhpc.sampling.stream import Stream
from mfhpc.sampling.variance.sums import Sum


class Kept(NamedTuple):
    """The samples that a `FailureLog` has kept."""

    sample: Ints  # its number in the stream
    g: Floats
    unsure: Bools
    weight: Floats


class FailureLog:
    """Keeps a stream's samples with g <= `limit`, by default with their importance weights.

    `weigh` gives them other weights.
    """

    def __init__(
        self, stream: Stream, limit: float = 0.0, weigh: Callable[[Floats], Floats] | None = None
    ) -> None:
        self.stream, self._limit, self._weigh = stream, limit, weigh or stream.density.weights
        none = self._weigh(np.empty((0, stream.density.basis.shape[1])))
        self._parts = [Kept(np.empty(0, int), np.empty(0), np.empty(0, bool), none)]

    @property
    def asked(self) -> int:
        return self.stream.asked

    async def extend(self, upto: int) -> None:
        await self.stream.extend(upto, self._keep)

    async def wait(self, upto: int) -> None:
        await self.stream.drain(upto, self._keep)

    def _keep(self, runs: Runs) -> None:
        rows = np.flatnonzero(runs.g <= self._limit)
        sample = self.stream.seen - len(runs) + rows
        self._parts.append(Kept(sample, runs.g[rows], runs.unsure[rows], self._weigh(runs.u[rows])))

    def kept(self, start: int, stop: int) -> Kept:
        """Return the kept samples whose numbers are in range(start, stop)."""
        if len(self._parts) > 1:
            self._parts = [Kept(*map(np.concatenate, zip(*self._parts, strict=True)))]
        sample, g, unsure, weight = self._parts[0]
        rows = slice(*np.searchsorted(sample, (start, stop)))
        return Kept(sample[rows], g[rows], unsure[rows], weight[rows])

    def failures(self, start: int, stop: int, errors_safe: bool = False) -> tuple[Ints, Floats]:
        """Return the failures' numbers and weights. `errors_safe` leaves unsure runs out."""
        kept = self.kept(start, stop)
        failed = (kept.g <= 0) & ~(kept.unsure & errors_safe)
        return kept.sample[failed], kept.weight[failed]

    def errors(self, stop: int) -> int:
        return int(self.kept(0, stop).unsure.sum())

    def sum(self, stop: int, errors_safe: bool = False) -> Sum:
        return Sum.of(self.failures(0, stop, errors_safe)[1], stop)

    def estimate(self, stop: int, errors_safe: bool = False) -> Estimate:
        """Estimate P by importance sampling, from the first `stop` samples."""
        terms, density = self.sum(stop, errors_safe), self.stream.density
        if density.is_nominal:
            return Estimate.from_count(round(terms.total), stop)
        if terms.total == 0:
            return Estimate.none_found(ZERO_COUNT_BOUND / stop * density.largest_weight)
        estimate = Estimate.from_variance(terms.mean, *terms.variance(1 / stop))
        return estimate.warn_if_few(terms.effective_size)
