"""Two pools that are importance samples from the proposal: one with LF runs, and one without."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.methods.auto.events import Aim
from mfhpc.methods.auto.pools.base import (
    VALUES_AT_A_TIME,
    PointDensity,
    Pool,
    WeightedPoints,
    density_of,
    run_lf,
)
from mfhpc.methods.auto.pools.proposal import Proposal
from mfhpc.methods.auto.settings import Settings
from mfhpc.sampling.context import Context
from mfhpc.sampling.densities.kde import Kde, Mixture
from mfhpc.surrogates.data import Points
from mfhpc.surrogates.fallback import Predictor
from mfhpc.surrogates.protocol import FailureEvent, Prediction, Surrogate

_CANDIDATES_FOR_A_RUN = 16
_REPLICATES = 8  # The spread among so many scrambled Sobol samples gives their variance.
_FOR_ROUNDS = 0.4  # Rounds use this share of the LF points, and the rest wait for the end.
_LAST_STAGES = (0.15, 0.3, 1.0)  # Each stage at the end takes this share of those that are left.


def _draw(rng: np.random.Generator, mixture: Mixture, n: int) -> WeightedPoints:
    return WeightedPoints.from_density(mixture, Points(mixture.sample(rng, n)))


class ImportancePool(Pool):
    """Draws its points from a proposal, which it refits in every round."""

    def __init__(
        self, context: Context, settings: Settings, lf_models: tuple[str, ...], proposal: Proposal
    ) -> None:
        super().__init__(context, settings, lf_models)
        self._proposal = proposal

    def _round_size(self, runs: int) -> int:
        return max(self._settings.pool_size, _CANDIDATES_FOR_A_RUN * runs)

    def refit(
        self,
        rng: np.random.Generator,
        pool: WeightedPoints,
        prediction: Prediction,
        predictor: Predictor,
        aim: Aim,
    ) -> Any:
        return self._proposal.fit(rng, pool, prediction, aim)

    def adopt(self, record: Any, chosen: Floats | None = None) -> None:
        if record is not None:
            self._proposal.fitted = Kde(*record)

    async def search(self, surrogate: Surrogate, events: Sequence[FailureEvent]) -> None:
        await self._proposal.search(surrogate, events)


class SurrogatePool(ImportancePool):
    """Its points need no LF run, so it draws as many as an estimate asks for."""

    def _bounded(self, n: int) -> int:
        return min(n, VALUES_AT_A_TIME // self._context.dim)

    async def extend(self, name: str, runs: int, points: int, last: bool) -> PointDensity:
        size = max(2 * runs, self._bounded(self._round_size(runs)))
        self._round = name, self._proposal.mixture(), size
        return density_of(*self._round[1:])

    def candidates(self) -> WeightedPoints:
        name, mixture, size = self._round
        return _draw(self._context.rng(name), mixture, size)

    def samples(self, rng: np.random.Generator) -> Iterator[WeightedPoints]:
        """Yield a small random sample, and then large ones of randomised quasi-Monte Carlo."""
        mixture, size = self._proposal.mixture(), self._settings.pool_size
        yield _draw(rng, mixture, self._bounded(size))
        n = 2 ** round(np.log2(self._bounded(_REPLICATES * size) / _REPLICATES))
        most = self._settings.final_size / min(1 + self._context.dim / 20, 2)  # Each takes longer.
        for _ in range(round(most / (_REPLICATES * n))):
            u = np.concatenate([mixture.sobol_sample(rng, n) for _ in range(_REPLICATES)])
            yield WeightedPoints.from_density(mixture, Points(u), np.arange(len(u)) // n)

    def for_answers(
        self, rng: np.random.Generator, n: int, predictor: Predictor, aim: Aim
    ) -> WeightedPoints:
        """Draw from a density for each event, since one would serve several poorly."""
        mixture = self._proposal.mixture(other_limits=True)
        if len(aim.events) > 1:
            pilot = _draw(rng, mixture, n // 2)
            prediction = predictor(pilot.points)
            fits = [
                self._proposal.fit(rng, pilot, prediction, Aim([event])) for event in aim.events
            ]
            mixture = mixture.joined([(0.7 / len(fits), kde) for kde in fits if kde])
        return _draw(rng, mixture, n)


class LfPool(ImportancePool):
    """Runs the LF models at each of its points.

    Each round's points are an importance sample of their own. Weighing them against all rounds'
    proposals would be biased, because later proposals were fitted to these very points.
    """

    def __init__(
        self, context: Context, settings: Settings, lf_models: tuple[str, ...], proposal: Proposal
    ) -> None:
        super().__init__(context, settings, lf_models, proposal)
        self._rounds: list[WeightedPoints] = []

    async def extend(self, name: str, runs: int, points: int, last: bool) -> PointDensity:
        now = points
        if self._context.budget.target_cov is None:  # With a target, any round may be the last.
            now = min(points, max(int(_FOR_ROUNDS * points), 4 * runs), self._round_size(runs))
        self.saved += points - now
        return await self._run(name, runs + now)

    async def _run(self, name: str, n: int) -> PointDensity:
        mixture = self._proposal.mixture()
        u = mixture.sample(self._context.rng(name), n)
        points = await run_lf(self._context, name, self.lf_models, u)
        self._rounds.append(WeightedPoints.from_density(mixture, points))
        return density_of(mixture, max(n, 1))

    def candidates(self) -> WeightedPoints:
        """Return the latest round's points."""
        return self._rounds[-1]

    def _fit_to_latest(self, rng: np.random.Generator, predictor: Predictor, aim: Aim) -> Any:
        """Fit the density to as many of the latest rounds as make a pool of the usual size."""
        sizes = np.cumsum([each.cost for each in reversed(self._rounds)])
        joined = _joined(self._rounds[-1 - np.searchsorted(sizes, self._settings.pool_size) :])
        pool = joined.take(np.arange(len(joined.weights))[-2 * self._settings.pool_size :])
        return self._proposal.fit(rng, pool, predictor(pool.points), aim)

    def refit(
        self,
        rng: np.random.Generator,
        pool: WeightedPoints,
        prediction: Prediction,
        predictor: Predictor,
        aim: Aim,
    ) -> Any:
        return self._fit_to_latest(rng, predictor, aim)

    async def finish(self, name: str, predictor: Predictor, aim: Aim) -> None:
        """Spend the saved points in stages, each from a density that is fitted anew."""
        before, paid = len(self._rounds), sum(each.cost for each in self._rounds)
        outnumbered = self.saved > paid / 2
        for stage, share in enumerate(_LAST_STAGES):
            if n := int(share * self.saved):
                step = f"{name}/{stage}"
                rng = self._context.rng(f"{step}/fit")
                fit = partial(self._fit_to_latest, rng, predictor, aim)
                self.adopt(await self._context.compute(f"{step}/fit", fit))
                self.saved -= n
                await self._run(step, n)
        if outnumbered:  # The rounds' points were aimed by worse surrogates, and would add noise.
            del self._rounds[:before]

    def samples(self, rng: np.random.Generator) -> Iterator[WeightedPoints]:
        yield _joined(self._rounds)


def _joined(rounds: Sequence[WeightedPoints]) -> WeightedPoints:
    """Join samples, and let the later ones count more, since they were aimed better."""
    sizes = np.array([each.cost for each in rounds], float)
    shares = sizes * np.cumsum(sizes)
    shares /= shares.sum() or 1.0
    weights = np.concatenate([r.weights * share for r, share in zip(rounds, shares, strict=True)])
    return WeightedPoints(Points.join([each.points for each in rounds]), weights, cost=sizes.sum())
