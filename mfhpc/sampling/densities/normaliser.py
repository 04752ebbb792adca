"""The normalising constant of the inputs' density times a function of LF, by Monte Carlo."""

from collections.abc import Callable

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.stream import Stream
from mfhpc.sampling.variance.sums import Sum


class Normaliser:
    """Estimates the mean of exp(log_factor(g)) from plain runs of an LF model."""

    def __init__(self, context: Context, lf: str, log_factor: Callable[[Floats], Floats]) -> None:
        self._context, self._log_factor = context, log_factor
        self._stream = Stream(context, "normaliser", lf)
        self.terms = Sum()

    @property
    def value(self) -> float:
        return self.terms.mean

    def variance(self) -> tuple[float, float]:
        return self.terms.variance(1 / self.terms.n)

    def _add(self, runs: Runs) -> Floats:
        factors = np.exp(self._log_factor(runs.g))
        self.terms = self.terms.plus(factors, len(runs))
        return factors

    async def refine(self, calls: int) -> None:
        await self._stream.drain(self.terms.n + calls, self._add)

    async def resample(self, calls: int, n: int) -> Runs:
        """Refine by `calls` runs, and draw n of them, with replacement, to follow the density."""
        rng, before, drawn = self._context.rng("seeds"), self.terms.total, list[Runs]()

        def add(runs: Runs) -> None:
            factors = self._add(runs)
            new = runs.take(rng.choice(len(runs), n, p=factors / factors.sum()))
            replaced = rng.random(n) * (self.terms.total - before) < factors.sum()
            drawn[:] = [new.where(replaced, drawn[0]) if drawn else new]

        await self._stream.drain(self.terms.n + calls, add)
        return drawn[0]
