"""Pools: weighted points over which the surrogate is summed, and from which HF runs are chosen.

A pool is free if the surrogate needs only the inputs. Otherwise each point costs a run of the
LF models, and comes from a fitted density or, where none can be fitted, from Markov chains.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive.proposal import Proposal, fit_to_pool
from mfhpc.sampling.context import Context
from mfhpc.sampling.densities.kde import Kde, Mixture
from mfhpc.sampling.estimate import effective_size, variance_of_sum
from mfhpc.sampling.surrogates.surrogate import Forecast, Goal, Surrogate

# Points of a sample for each unit of probability, at some u with its cheap margins.
Density = Callable[[Floats, dict[str, Floats]], Floats]
Aim = Callable[[Floats, Forecast], Floats]  # from weights and a forecast, what each point matters


class Sample(NamedTuple):
    """The sum of weight * h(point) estimates the mean of any h under the inputs' distribution."""

    u: Floats
    cheap: dict[str, Floats]
    weights: Floats
    groups: Ints | None = None  # points of one group are not independent
    cost: float = 0.0  # in points, counting those that chains proposed and rejected

    def take(self, rows: Ints, factor: Floats | float = 1.0) -> Self:
        cheap = {model: margins[rows] for model, margins in self.cheap.items()}
        groups = None if self.groups is None else self.groups[rows]
        return type(self)(self.u[rows], cheap, self.weights[rows] * factor, groups, self.cost)

    def times(self, factors: Floats) -> Self:
        return self._replace(weights=self.weights * factors)

    def variance(self, values: Floats) -> tuple[float, float]:
        """Of that sum, with its degrees of freedom."""
        terms = self.weights * values
        return variance_of_sum(
            terms if self.groups is None else np.bincount(self.groups, terms).astype(float)
        )


async def run_cheap(
    context: Context, name: str, models: Sequence[str], u: Floats
) -> tuple[Floats, dict[str, Floats]]:
    """The points as they are on record, and each model's margins there."""
    steps = {model: context.evaluate(f"{name}/{model}", model, u) for model in models if len(u)}
    done = {model: await step for model, step in steps.items()}
    none = {model: np.empty((0, len(context.limit_state(model).sides))) for model in models}
    return next((r.u for r in done.values()), u), none | {m: r.margins for m, r in done.items()}


def _draw(rng: np.random.Generator, mixture: Mixture, n: int) -> Sample:
    u = mixture.sample(rng, n)
    return Sample(u, {}, np.exp(-mixture.log_ratio(u)) / n, cost=n)


def _density(mixture: Mixture, n: int) -> Density:
    return lambda u, cheap: n * np.exp(np.minimum(mixture.log_ratio(u), 600))


class Pool(ABC):
    saved = 0  # points that rounds have paid for, but that have not been asked for yet

    def __init__(self, context: Context, models: tuple[str, ...], proposal: Proposal) -> None:
        self._context, self.models, self._proposal = context, models, proposal

    @abstractmethod
    async def extend(self, name: str, runs: int, points: int, last: bool) -> Density:
        """Get candidates for so many HF runs, and further points. Returns their density."""

    @abstractmethod
    def candidates(self) -> Sample: ...

    @abstractmethod
    def samples(self, rng: np.random.Generator) -> Iterator[Sample]:
        """Independent samples, of like size, for an estimate."""

    def for_answers(
        self, rng: np.random.Generator, n: int, surrogate: Surrogate, goals: Sequence[Goal]
    ) -> Sample:
        """A sample that serves other limits too. It has n points, if points are free."""
        return next(self.samples(rng))

    async def finish(self, name: str, surrogate: Surrogate, aim: Aim) -> None:  # noqa: B027
        """When all HF runs are in, before the last estimate."""

    def focus(self, rng: np.random.Generator, sample: Sample, forecast: Forecast, aim: Aim) -> Any:
        """Where the next points should lie, as `adopt` takes it."""
        return fit_to_pool(rng, sample.u, forecast, aim(sample.weights, forecast))

    def adopt(self, focus: Any, chosen: Floats) -> None:
        """After a round's HF runs have been chosen, at these points."""
        if focus is not None:
            self._proposal.fitted = Kde(*focus)


class FreePool(Pool):
    async def extend(self, name: str, runs: int, points: int, last: bool) -> Density:
        size = max(tuning.POOL, tuning.POOL_FOR_EACH_RUN * runs)
        size = max(2 * runs, min(size, tuning.POOL_VALUES // self._context.dim))
        self._round = name, self._proposal.mixture(), size
        return _density(*self._round[1:])

    def candidates(self) -> Sample:
        name, mixture, size = self._round
        return _draw(self._context.rng(name), mixture, size)

    async def finish(self, name: str, surrogate: Surrogate, aim: Aim) -> None:
        """Where a round's pool is too small to fit a good density to, larger pilots do that."""
        context = self._context
        size = min(tuning.PILOT, tuning.POOL_VALUES // context.dim)

        def refit(rng: np.random.Generator) -> Any:
            pilot = _draw(rng, self._proposal.mixture(), size)
            forecast = surrogate.forecast(pilot.u, {})
            if effective_size(aim(pilot.weights, forecast)) > tuning.EFFICIENT * size:
                return None
            return self.focus(rng, pilot, forecast, aim)

        for k in range(tuning.PILOTS):
            rng = context.rng(f"{name}/{k}")
            if (focus := await context.compute(f"{name}/{k}", partial(refit, rng))) is None:
                return
            self.adopt(focus, np.empty(0))

    def samples(self, rng: np.random.Generator) -> Iterator[Sample]:
        dim, mixture = self._context.dim, self._proposal.mixture()
        yield _draw(rng, mixture, min(tuning.POOL, tuning.POOL_VALUES // dim))
        n = 2 ** int(np.log2(min(2048, tuning.POOL_VALUES // dim // 8)))
        most = tuning.FINAL_POOL // np.clip(dim // 3, 1, 4)  # each point takes longer there
        for _ in range(max(1, most // (8 * n))):
            u = np.concatenate([mixture.sample_evenly(rng, n) for _ in range(8)])
            yield Sample(u, {}, np.exp(-mixture.log_ratio(u)) / len(u), np.arange(8 * n) // n, 8 * n)

    def for_answers(
        self, rng: np.random.Generator, n: int, surrogate: Surrogate, goals: Sequence[Goal]
    ) -> Sample:
        """One density would serve several goals poorly, so a pilot fits one to each."""
        mixture = self._proposal.mixture(other_limits=True)
        if len(goals) > 1:
            pilot = _draw(rng, mixture, n // 2)
            forecast, each = surrogate.forecast(pilot.u, {}), []
            for goal in goals:
                aim = pilot.weights * forecast.chance_for(goal)
                if kde := fit_to_pool(rng, pilot.u, forecast, aim):
                    each.append((tuning.FOR_GOALS / len(goals), kde))
            mixture = mixture.joined(each)
        return _draw(rng, mixture, n)


class DensityPool(Pool):
    """Each round's points are an importance sample of their own, and later rounds count more.

    Weighing them against all rounds' proposals would be biased, because later proposals were
    fitted to these very points.
    """

    def __init__(self, context: Context, models: tuple[str, ...], proposal: Proposal) -> None:
        super().__init__(context, models, proposal)
        self._rounds: list[Sample] = []
        self._first = 0  # of those that count

    async def extend(self, name: str, runs: int, points: int, last: bool) -> Density:
        now = points
        if self._context.budget.target_cov is None:  # or else any round may be the last
            now = max(int(tuning.ROUND_SHARE * points), tuning.ROUND_POINTS * runs)
            now = min(points, now, max(tuning.POOL, tuning.POOL_FOR_EACH_RUN * runs))
        self.saved += points - now
        return await self._run(name, runs + now)

    async def finish(self, name: str, surrogate: Surrogate, aim: Aim) -> None:
        if self.saved > sum(len(sample.u) for sample in self._rounds[self._first :]) / 2:
            self._first = len(self._rounds)
        total = self.saved

        def refit() -> Any:
            sample = self.candidates()
            most = 2 * tuning.POOL
            sample = sample.take(np.arange(len(sample.u))[:most])
            forecast = surrogate.forecast(sample.u, sample.cheap)
            return self.focus(self._context.rng(f"{name}/{self.saved}"), sample, forecast, aim)

        for stage, share in enumerate(tuning.LAST_STAGES):
            last = stage == len(tuning.LAST_STAGES) - 1
            if n := self.saved if last else int(share * total):
                self.adopt(await self._context.compute(f"{name}/{stage}/fit", refit), np.empty(0))
                self.saved -= n
                await self._run(f"{name}/{stage}", n)

    async def _run(self, name: str, n: int) -> Density:
        mixture = self._proposal.mixture()
        u = mixture.sample(self._context.rng(name), n)
        u, cheap = await run_cheap(self._context, name, self.models, u)
        self._rounds.append(Sample(u, cheap, np.exp(-mixture.log_ratio(u)) / max(n, 1), cost=n))
        return _density(mixture, max(n, 1))

    def candidates(self) -> Sample:
        return self._rounds[-1]

    def _joined(self, rounds: Sequence[Sample]) -> Sample:
        sizes = np.array([len(sample.u) for sample in rounds])
        shares = sizes * np.cumsum(sizes).astype(float)
        shares /= shares.sum() or 1.0
        return Sample(
            np.concatenate([sample.u for sample in rounds]),
            {m: np.concatenate([sample.cheap[m] for sample in rounds]) for m in self.models},
            np.concatenate([s.weights * share for s, share in zip(rounds, shares, strict=True)]),
            cost=int(sizes.sum()),
        )

    def samples(self, rng: np.random.Generator) -> Iterator[Sample]:
        yield self._joined(self._rounds[self._first :])

    def focus(self, rng: np.random.Generator, sample: Sample, forecast: Forecast, aim: Aim) -> Any:
        """From as many of the last rounds as make a pool of the usual size."""
        if (count := round(tuning.POOL / max(len(sample.u), 1))) > 1:
            sample = self._joined(self._rounds[-count:])
            forecast = forecast.surrogate.forecast(sample.u, sample.cheap)
        return super().focus(rng, sample, forecast, aim)
