"""Trains an emulator: a surrogate of an LF model, which HF's surrogate can ask at no cost."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from mfhpc.arrays import Floats
from mfhpc.methods.auto import selection
from mfhpc.methods.auto.events import Aim
from mfhpc.methods.auto.lf.exploration import Exploration
from mfhpc.methods.auto.pools.base import PointDensity, Pool
from mfhpc.methods.auto.pools.importance import SurrogatePool
from mfhpc.methods.auto.pools.proposal import Proposal
from mfhpc.methods.auto.settings import Settings
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.densities.kde import Kde
from mfhpc.sampling.discovery.exploratory import within_reach
from mfhpc.surrogates.data import Points, TrainingData
from mfhpc.surrogates.fallback import Predictor
from mfhpc.surrogates.learner import Learner
from mfhpc.surrogates.protocol import FAILURE, FailureEvent, PriorKnowledge, Surrogate

_FAILED_OUTPUT = FailureEvent("safe")
_MOST_RANK_VARIANCE = 0.2  # An emulator that leaves more of the ranks' variance has no skill.


class Emulator:
    """Learns an LF model in the way that the rounds learn HF, in at most four steps."""

    def __init__(
        self, context: Context, settings: Settings, model: str, found: Exploration | None
    ) -> None:
        self._context, self._settings, self._model, self._found = context, settings, model, found
        self._name = f"emulator/{model}"
        directions = found.directions if found else np.empty((context.dim, 0))
        limit_state, variations = context.limit_state(model), context.variations()
        prior = PriorKnowledge(
            limit_state, context.standardised, variations, directions, context.questions
        )
        self._learner = Learner(context, settings, self._name, settings.surrogate(prior, settings))
        margins = np.empty((0, len(limit_state.sides)))
        self._data = TrainingData(Points(np.empty((0, context.dim))), margins)
        self._proposal = Proposal(context, settings, f"{self._name}/search")
        self._proposal.lf_levels = found and found.density
        self.regions: list[Kde] = []  # where the model fails. HF will be run there.

    def margins(self, u: Floats) -> Floats:
        """Return the model's likeliest margins."""
        return self._learner.surrogate.margins(Points(u))

    def __call__(self, u: Floats) -> Floats:
        """Return the predictors that it gives to HF's surrogate."""
        return self._learner.surrogate.latents(Points(u))

    async def train(self, calls: int) -> bool:
        """Learn from the exploration and at most so many more runs. Return whether it is of use."""
        context, name, found = self._context, self._name, self._found
        if found:
            runs = Runs.join([level.runs for level in found.pilot.levels])
            # Chains repeat their states.
            runs = runs.take(np.sort(np.unique(runs.u[:, 0], return_index=True)[1]))
            await self._learn(runs)
            if found.diffuse and not await context.compute(f"{name}/test", self._has_skill):
                return False
        aimed = min(calls // 2, self._settings.most_training_runs // 2)
        n = min(calls - aimed, self._settings.pool_size)
        u = self._proposal.exploratory(furthest=0.5).sample(context.rng(f"{name}/exploratory"), n)
        far = await context.evaluate(f"{name}/exploratory", self._model, within_reach(u))
        before = self._learner.surrogate if found else None
        count = await context.compute(f"{name}/missed", lambda: len(_missed(before, far, FAILURE)))
        if count or not found:
            await self._learn(far)
            event = self._learnable_failure()
            near = await self._run_where_unsure(aimed, event)
            await self._add_region(lambda: _missed(before, near, event))
        await self._proposal.search(self._learner.surrogate, [self._learnable_failure()])
        self.regions += self._proposal.searched
        return bool(self._learner.surrogate.failure_modes(_FAILED_OUTPUT))

    def _learnable_failure(self) -> FailureEvent:
        """Count errors as failures if they have a region, since HF may break there too."""
        modes = self._learner.surrogate.failure_modes
        return FAILURE if len(modes(FAILURE)) > len(modes(_FAILED_OUTPUT)) else _FAILED_OUTPUT

    def _has_skill(self) -> bool:
        """Test it on the first level, whose runs lie too far apart to give each other away."""
        assert self._found is not None
        plain = self._found.pilot.levels[0].runs
        expected = self._learner.surrogate.predict(Points(plain.u), np.arange(len(plain))).margins()
        pair = expected[~plain.error], plain.margins[~plain.error]
        ours, true = (stats.rankdata(self._found.score.at(margins)) for margins in pair)
        return bool(np.var(ours - true) <= _MOST_RANK_VARIANCE * np.var(true))

    async def _run_where_unsure(self, n: int, event: FailureEvent) -> Runs:
        """Make n runs in two rounds, of which the first shows where to aim the second."""
        context, done = self._context, []
        pool = SurrogatePool(context, self._settings, (), self._proposal)
        await pool.search(self._learner.surrogate, [event])
        for number, size in enumerate((n // 2, n - n // 2)):
            name = f"{self._name}/aimed/{number}"
            density = await pool.extend(f"{name}/pool", size, 0, last=True)
            design = partial(self._design, context.rng(name), size, pool, density, event)
            u, refitted = await context.compute(f"{name}/design", design)
            pool.adopt(refitted)
            done.append(await context.evaluate(name, self._model, within_reach(u)))
            await self._learn(done[-1])
        return Runs.join(done)

    def _design(
        self,
        rng: np.random.Generator,
        n: int,
        pool: Pool,
        density: PointDensity,
        event: FailureEvent,
    ) -> tuple[Floats, Any]:
        """Choose n of the pool's points, and refit the pool."""
        candidates, predictor = pool.candidates(), Predictor(*[self._learner.surrogate] * 2)
        prediction = predictor(candidates.points)
        shares = selection.criterion_shares(self._settings, [event], seeking=True)
        _, chosen = selection.choose(rng, n, candidates, density, prediction, [event], shares)
        return chosen.u, pool.refit(rng, candidates, prediction, predictor, Aim([event]))

    async def _learn(self, runs: Runs) -> None:
        self._data = self._data.plus(Points(runs.u), runs.margins)
        await self._learner.update(self._data, final=True)

    async def _add_region(self, find: Callable[[], Floats]) -> None:
        """Fit a density to the failures that were missed at first, unless they are too few."""
        rng = self._context.rng(name := f"{self._name}/followed")

        def fit() -> Kde | None:
            n = len(u := find())
            return Kde.fit(rng, u, np.ones(n), np.arange(n) < n / 2) if n >= 8 else None

        if record := await self._context.compute(name, fit):
            self.regions.append(Kde(*record))


def _missed(surrogate: Surrogate | None, runs: Runs, event: FailureEvent) -> Floats:
    """Return the runs at which the event happened, though a surrogate had not expected it."""
    u = runs.u[runs.failed_by_outputs | (runs.error & (event.errors == "fail"))]
    return u if surrogate is None else u[surrogate.predict(Points(u)).probability(event) < 0.5]
