"""Runs every model at the same points, for `mfhpc rank`. A study cannot name this method."""

from collections import defaultdict
from typing import Any

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.methods.base import Method, Plan
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.similarity import measure
from mfhpc.sampling.stream import Stream

LEAST_SAMPLES = 20
_USUAL_SAMPLES = 1000
_USUAL_SHARE = 0.1  # of the budget


class Ranking(Method):
    """Compares each LF model with HF at common points. The budget's n_q is their number."""

    def __init__(self, context: Context, keys: Any) -> None:
        super().__init__(context, keys)
        self.streams = {model: Stream(context, "samples", model) for model in context.costs}
        self.g: dict[str, list[Floats]] = defaultdict(list)

    def _samples(self) -> int:
        budget, each = self.context.budget, sum(self.context.costs.values())
        usual = min(max(int(_USUAL_SHARE * budget.total / each), LEAST_SAMPLES), _USUAL_SAMPLES)
        return max(budget.n_q or usual, self.streams["hf"].asked)

    def least_budget(self) -> float:
        n, most = self._samples(), self.context.affordable(*self.streams)
        if n > most:
            advice = f", or give --samples {most}" if most >= LEAST_SAMPLES else ""
            problem = f"does not pay for all models at {n:,} points. Raise it{advice}."
            raise StudyError(problem, "budget.total")
        return 0.0

    def plan(self) -> Plan:
        n = self._samples()
        return Plan(dict.fromkeys(self.streams, n), workers=n * len(self.streams))

    async def advance(self) -> Estimate:
        n = self._samples()
        n = min(n, self.streams["hf"].asked + self.context.affordable(*self.streams))
        self.context.report("running all models")
        for stream in self.streams.values():
            stream.ask(n, stream.window)
        for model, stream in self.streams.items():

            def keep(runs: Runs, model: str = model) -> None:
                self.g[model].append(runs.g)

            await stream.drain(n, keep)
        g = {model: np.concatenate(parts) for model, parts in self.g.items()}
        high = g.pop("hf")
        models = {model: _compare(high, low) for model, low in g.items()}
        failures = int((high[np.isfinite(high)] <= 0).sum())
        estimate = Estimate.from_count(int((high <= 0).sum()), n)
        return estimate.with_diagnostics(
            models=models, samples=n, failures=failures, costs=dict(self.context.costs)
        )


def _compare(high: Floats, low: Floats) -> dict[str, Any]:
    """Compare LF's g with HF's, at the points where neither run ended in an error."""
    usable = np.isfinite(high) & np.isfinite(low)
    high, low = high[usable], low[usable]
    return {
        "points": len(high),
        "failures": int((low <= 0).sum()),
        "shared_failures": int(((low <= 0) & (high <= 0)).sum()),
        "measures": measure(high, low) if len(high) >= LEAST_SAMPLES // 2 else None,
    }
