"""Keeps a proposal density aimed at wherever failure may lie."""

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling.adaptive.scout import scout
from mfhpc.sampling.chains.subset import LEAST_SIZE, Pass, next_threshold
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.densities.kde import Kde, Mixture, defensive
from mfhpc.sampling.surrogates.surrogate import Evidence

LEAST_EXPLORATION = 3 * LEAST_SIZE
_LEVEL_PROBABILITY = 0.1
_MOST_LEVELS = 11
_PLAIN_SIGHT = 3  # in so few dimensions, the defensive densities reach every region


class Guide:
    """Mixes what the cheap model, the surrogate and the last pool each say, with a defence."""

    def __init__(self, context: Context, evidence: Evidence) -> None:
        self._context, self._evidence = context, evidence
        self._explored: Kde | None = None
        self._scouted: Kde | None = None
        self.fitted: Kde | None = None  # to the likely failures of the last pool
        self.levels: list[dict[str, float | None]] = []
        self.calls = 0

    async def explore(self, model: str, allowance: int, spend_all: bool) -> None:
        """Subset simulation on a cheap model, down to one level past its limit.

        Its limit may be far from HF's, so every level gets a share of the density.
        """
        context = self._context
        size = max(LEAST_SIZE, min(allowance // _MOST_LEVELS, 1000 + 2 * context.dim, 4000))
        descent = Pass(context, "explore", model, size)
        await descent.begin()
        while len(descent.levels) < _MOST_LEVELS and descent.calls + size <= allowance:
            context.report(f"exploring with {model}, level {len(descent.levels)}")
            last = descent.levels[-1]
            threshold = next_threshold(last.runs.g, _LEVEL_PROBABILITY, limit=-np.inf)
            if threshold is None or last.threshold <= 0:
                break
            await descent.add_level(threshold, size - int((last.runs.g < threshold).sum()))
        last = descent.levels[-1]
        if spend_all and allowance > descent.calls and (last.runs.g < last.threshold).any():
            await descent.add_level(last.threshold, allowance - descent.calls)
        self.calls = descent.calls
        self.levels = [
            {"threshold": v.threshold, "probability": v.probability} for v in descent.levels
        ]
        if levels := descent.levels[1:]:
            u = Runs.join([level.runs for level in levels]).u
            # The two levels around the limit count most.
            shares = [
                (3 if i >= len(levels) - 2 else 1) / len(v.runs) for i, v in enumerate(levels)
            ]
            weights = np.repeat(shares, [len(level.runs) for level in levels])
            half = np.concatenate([level.ancestors for level in levels]) % 2 == 0
            rng = context.rng("explore/density")
            self._explored = Kde(
                *await context.compute("explore/density", lambda: Kde.fit(rng, u, weights, half))
            )

    async def look_again(self) -> None:
        """Search the surrogate afresh, for regions that no proposal so far would reach."""
        context, evidence = self._context, self._evidence
        if context.dim <= _PLAIN_SIGHT or not evidence.stale(()):
            return
        await evidence.refit(())
        name = f"scout/{len(evidence)}"

        def search() -> Kde:
            process = evidence.surrogate(()).process

            def margin(u: Floats) -> Floats:
                mean, std = process.predict(u, u[:, :0])
                return mean - std / 2

            return scout(context.rng(name), context.dim, margin)

        self._scouted = Kde(*await context.compute(name, search))

    def proposal(self) -> Mixture:
        dim, aimed = self._context.dim, self.fitted is not None
        parts = [
            (0.5, self.fitted),
            (0.15, self._scouted),
            (0.07 if aimed else 0.2, self._explored),
        ]
        return Mixture([*((share, kde) for share, kde in parts if kde), *defensive(dim, 0.25)])
