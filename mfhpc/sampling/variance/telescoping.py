"""One term of a telescoping sum: the mean of I_fine - I_coarse, by importance sampling."""

from collections import deque
from collections.abc import Awaitable, Sequence
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.densities.gaussians import Gaussians
from mfhpc.sampling.estimate import add_variances
from mfhpc.sampling.variance.sums import Sum

SPOT_CHECKS = 0.1  # the share of the points outside the band at which the fine model runs
_BLOCK_VALUES = 2**19
_BLOCKS_OUT = 3


class _PendingRuns(NamedTuple):
    """A block of points whose runs have been started, but not yet added to the term."""

    round: int
    size: int
    coarse: Awaitable[Runs] | None
    fine: Awaitable[Runs]
    rows: Ints  # those that were refined
    chances: Floats  # that they would be


class TelescopingTerm:
    """Samples one term. `models` is the coarsest model alone, or a coarse and a fine one.

    With a `band`, refinement is selective (Elfverson, Hellman and Malqvist, "A multilevel Monte
    Carlo method for computing failure probabilities"): the fine model runs where the coarse g lies
    in it. They trust an error bound; here weighted spot checks keep the term unbiased without.
    """

    def __init__(
        self,
        context: Context,
        name: str,
        models: Sequence[str],
        density: Gaussians,
        band: Sequence[float] | None = None,
    ) -> None:
        self._context, self._name, self._rng = context, name, context.rng(name)
        self.models, self.density, self.band = models, density, band
        self._pending: deque[_PendingRuns] = deque()
        self.asked = self.refined = 0
        self.seen = self.errors = 0  # of the fine model's runs
        # Each is kept twice: with HF's unsure runs counted as failures, and as safe.
        self.differences, self.fine = [Sum(), Sum()], [Sum(), Sum()]
        self._failing = Sum()  # the weights of the points where either model fails

    @property
    def cost(self) -> float:
        """The average cost of a point."""
        *coarse, fine = (self._context.costs[model] for model in self.models)
        return sum(coarse) + fine * (self.refined / self.asked if self.refined else 1)

    @property
    def largest_weight(self) -> float:
        return self.density.largest_weight / (SPOT_CHECKS if self.band else 1)

    async def extend(self, number: int, upto: int) -> None:
        """Start the runs of round `number`, as far as the budget goes."""
        context, largest = self._context, max(16, _BLOCK_VALUES // self._context.dim)
        while (size := min(upto - self.asked, largest, context.affordable(*self.models))) > 0:
            if len(self._pending) >= _BLOCKS_OUT:
                await self._consume()
            name, u = f"{self._name}/{self.asked}", self.density.draw(self._rng, size)
            coarse, rows, chances = None, np.arange(size), np.ones(size)
            if len(self.models) > 1:
                coarse = context.evaluate(f"{name}/coarse", self.models[0], u)
            if coarse and self.band:
                runs = await coarse
                clear = np.isfinite(runs.g) & ((runs.g < self.band[0]) | (runs.g > self.band[1]))
                u, chances[clear] = runs.u, SPOT_CHECKS
                rows = np.flatnonzero(self._rng.random(size) < chances)
            fine = context.evaluate(f"{name}/fine", self.models[-1], u[rows])
            self._pending.append(_PendingRuns(number, size, coarse, fine, rows, chances[rows]))
            self.asked, self.refined = self.asked + size, self.refined + len(rows)

    async def collect(self, upto: int) -> None:
        """Wait for the runs of the rounds up to and including `upto`, and add them to the sums."""
        while self._pending and self._pending[0].round <= upto:
            await self._consume()

    async def _consume(self) -> None:
        block = self._pending.popleft()
        fine = await block.fine
        below = (await block.coarse).failed[block.rows] if block.coarse else np.False_
        weights = self.density.weights(fine.u)
        either = weights[fine.failed | below]
        self._failing = self._failing.plus(either, len(either))
        weights = weights / block.chances
        self.seen, self.errors = self.seen + len(fine), self.errors + int(fine.error.sum())
        surely = fine.surely_failed if self.models[-1] == "hf" else fine.failed
        for i, failed in enumerate((fine.failed, surely)):
            terms = weights * failed
            self.fine[i] = self.fine[i].plus(terms, block.size)
            self.differences[i] = self.differences[i].plus(terms - weights * below, block.size)

    def variance(self, errors_safe: bool = False) -> tuple[float, float]:
        """Return the variance of the term's mean, and its degrees of freedom.

        It allows for one unseen disagreement, since models that have agreed so far may still differ
        at the next point.
        """
        terms, failing = self.differences[errors_safe], self._failing
        unseen = (failing.squares / failing.n if failing.n else 1.0) / terms.n**2
        return add_variances(terms.variance(1 / terms.n), (unseen, 2.0))
