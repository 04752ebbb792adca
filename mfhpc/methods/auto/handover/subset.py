"""Subset simulation that goes on from another method's plain runs."""

import math
from dataclasses import replace

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.methods.auto.lf.exploration import Score
from mfhpc.methods.subset import Subset
from mfhpc.sampling.context import Runs
from mfhpc.sampling.subset.simulation import first_size


class SubsetAfterRounds(Subset):
    """Subset simulation whose first level begins with runs that have been made already."""

    choices = "subset/choice"

    async def take_over(self, u: Floats, margins: Floats) -> None:
        """Begin with these plain runs.

        Chains follow each margin as a share of its median, so that no mode has a head start.
        """
        plain = Runs(u, np.zeros(len(u)), np.zeros(len(u), bool), margins)
        context, on_error = self.context, self.context.limit_state("hf").on_error
        spreads, limit_state, _ = Score.of(plain, context.limit_state("hf"))
        medians = np.median(plain.margins[~plain.error], axis=0)
        spreads = np.where(np.isfinite(medians), np.maximum(medians, spreads), spreads)
        # Errors that may be no failures would draw all chains to them, unless they are rare.
        avoided = self.errors_safe or (plain.error.any() and on_error != "fail")
        of_error = math.inf if avoided else -math.inf
        # Redoing errors changes the plain runs, but not the chains that began at them.
        margins, spreads, of_error = self.decide((plain.margins, spreads, of_error))
        self._score = Score(spreads / spreads[0], limit_state, of_error)
        self.simulation.with_g = self._with_g
        size = first_size(self._allowance() + len(plain), context.budget.target_cov)
        made = replace(plain, margins=margins)
        await self.simulation.begin(min(size, self.simulation.largest), made)

    def _with_g(self, runs: Runs) -> Runs:
        return replace(self._score.with_g(runs), unsure=runs.error & (self._score.of_error < 0))

    def _allowance(self) -> int:
        fixed = self.context.budget.n_q or math.inf
        return int(min(self.context.affordable("hf"), fixed - self.context.calls["hf"]))
