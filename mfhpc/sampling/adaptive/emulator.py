"""A surrogate of an LF model, which tells HF's surrogate what that model knows at no cost."""

import numpy as np
from scipy import stats

from mfhpc.arrays import Bools, Floats
from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive.exploration import Exploration
from mfhpc.sampling.adaptive.proposal import Proposal
from mfhpc.sampling.chains.conditional import sample_below
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.densities.kde import Kde
from mfhpc.sampling.reach import within_reach
from mfhpc.sampling.surrogates.evidence import Evidence
from mfhpc.sampling.surrogates.learner import Learner
from mfhpc.sampling.surrogates.surrogate import Goal, Surrogate

_CHAINS, _CHAIN_STEPS = 10, 24  # from a survey's unforeseen failures
_FIRST_STEP = 0.6
_LEAST_FAILURES = 8  # to fit a density to


class Emulator:
    """It learns from runs of its own, and tells the proposal where they have failed."""

    surrogate: Surrogate

    def __init__(self, context: Context, model: str, proposal: Proposal) -> None:
        self._context, self._model, self._proposal = context, model, proposal
        self._name, self._runs = f"emulator/{model}", list[Runs]()
        self._known: Floats = np.empty((context.dim, 0))

    def __call__(self, u: Floats) -> Floats:
        """The model's likeliest margins."""
        return self.surrogate.forecast(u, {}, reach=0).margins()

    async def learn_from(self, found: Exploration, calls: int) -> bool:
        """With at most so many more runs. False if Markov chains would follow the model better."""
        self._runs, self._known = [level.runs for level in found.pilot.levels], found.directions
        await self._fit()
        test = f"{self._name}/test"
        if found.diffuse and await self._context.compute(test, lambda: self._misses(found)):
            return False
        await self._mark("explored", _failures(_distinct(self._runs)))
        await self._survey(found, calls)
        return self._varies

    async def learn_widely(self, calls: int) -> bool:
        """Too few for subset simulation. The last third go where the others suggest failure."""
        context, name = self._context, f"{self._name}/aimed"
        self._runs.append(await self._run_widely(calls - calls // 3))
        await self._fit()
        await self._proposal.search(self.surrogate, False, [Goal("fail")])
        u = self._proposal.mixture().sample(context.rng(name), calls // 3)
        self._runs.append(await context.evaluate(name, self._model, within_reach(u)))
        await self._fit()
        await self._mark("seen", _failures(Runs.join(self._runs)))
        return self._varies

    @property
    def _varies(self) -> bool:
        return any(part.model and part.model.has_boundary for part in self.surrogate.parts)

    async def _fit(self) -> None:
        context, runs = self._context, _distinct(self._runs)
        evidence = Evidence(runs.u, runs.margins, {}, 0, context.standardised, context.questions)
        learner = Learner(context, (), self._known, self._model, f"{self._name}/{len(self._runs)}")
        self.surrogate = await learner.update(evidence, None, final=True)

    def _misses(self, found: Exploration) -> bool:
        """On the first level, whose runs lie apart, so that none gives away another's result."""
        plain = found.pilot.levels[0].runs
        expected = self.surrogate.forecast(plain.u, {}, np.arange(len(plain))).margins()
        ours, true = (stats.rankdata(found.score.at(each)) for each in (expected, plain.margins))
        return bool(np.var(ours - true) > tuning.EMULATOR_MISSES * np.var(true))

    async def _run_widely(self, n: int) -> Runs:
        context, name = self._context, f"{self._name}/wide"
        spreads = np.linspace(*tuning.SURVEY_SPREADS, n)[:, None]
        u = spreads * context.rng(name).standard_normal((n, context.dim))
        return await context.evaluate(name, self._model, within_reach(u))

    async def _survey(self, found: Exploration, calls: int) -> None:
        """Look for a failure region that gives no sign of itself, so that chains pass it by."""
        context, name = self._context, f"{self._name}/survey"
        follow_up = min(_CHAINS * _CHAIN_STEPS, calls // 2)
        if follow_up < _CHAIN_STEPS:
            return
        wide = found.score.read(await self._run_widely(min(calls - follow_up, tuning.SURVEY_RUNS)))

        def unforeseen(runs: Runs, chance: float = 0.5) -> Bools:
            events = self.surrogate.forecast(runs.u, {}).events()
            events[:, self.surrogate.width :] = 0  # a label's region gives no sign either
            return runs.failed_by_outputs & (self.surrogate.combine(events, "safe") < chance)

        def read(proposed: Runs) -> Runs:
            self._runs.append(proposed)  # those that are rejected show where the region ends
            return found.score.read(proposed)

        rows = await context.compute(
            name, lambda: np.flatnonzero(unforeseen(wide, tuning.UNFORESEEN))
        )
        if not len(rows):
            return
        # Chains carry the nearest of these far points to the region's likeliest part.
        nearest = np.argsort(np.linalg.norm(wide.u[rows], axis=1))
        seeds = wide.take(rows[nearest[: follow_up // _CHAIN_STEPS]])
        self._runs += [seeds, wide.take(slice(None, None, len(wide) // follow_up + 1))]
        chains = await sample_below(
            context,
            f"{name}/chains",
            self._model,
            seeds,
            unforeseen,
            follow_up,
            _FIRST_STEP,
            read,
            1,
        )
        await self._mark("surveyed", chains.states.u[len(chains.states) // 3 :])
        await self._fit()

    async def _mark(self, how: str, failures: Floats) -> None:
        if (n := len(failures)) < _LEAST_FAILURES:
            return
        name = f"{self._name}/{how}"
        rng, half = self._context.rng(name), np.arange(n) < n / 2
        region = await self._context.compute(name, lambda: Kde.fit(rng, failures, np.ones(n), half))
        self._proposal.lf_regions.append(Kde(*region))


def _failures(runs: Runs) -> Floats:
    return runs.u[runs.failed_by_outputs]


def _distinct(parts: list[Runs]) -> Runs:
    """Chains repeat their states."""
    runs = Runs.join(parts)
    return runs.take(np.sort(np.unique(runs.u, axis=0, return_index=True)[1]))
