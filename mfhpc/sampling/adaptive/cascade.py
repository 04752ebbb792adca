"""One round of `auto`: a pool of points, thinned before each dearer model, down to HF.

A point's term starts as its weight times the surrogate's chance of failure. Each later stage
adds (new chance - old chance) over the probability of having got that far, and HF's indicator
is the last "chance". So the terms sum to an unbiased estimate, however bad the surrogates are.
"""

from collections.abc import Awaitable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.sampling.adaptive import thinning
from mfhpc.sampling.adaptive.guide import Guide
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.densities.kde import Kde, Mixture, fit_to_logs
from mfhpc.sampling.surrogates.surrogate import (
    Evidence,
    Forecast,
    Inputs,
    columns,
    control,
    log_focus,
)

_LEAST_TO_AIM = 500  # points, to fit the next proposal to


class Screening(NamedTuple):
    """What a stage found. Arrays hold the points that go on."""

    rows: Ints
    weights: Floats
    terms: Floats
    chances: Floats
    z: Floats
    g: Floats
    total: float  # what the stage adds to the sum of all terms, ...
    squares: float  # ... to the sum of their squares, ...
    variance: float  # ... and to the variance
    doubt: float  # the sum of w sqrt(p (1 - p))
    expected: float  # the variance that thinning adds, if the chances are right
    blind: float  # the largest weight that any point would get if it were chosen
    aim: Any  # a Kde for the next pool, or None


class RoundEstimate(NamedTuple):
    """A round's estimate."""

    probability: float
    variance: float
    of_variance: float  # the variance of that variance
    parts: dict[str, float]


@dataclass
class Cascade:
    context: Context
    evidence: Evidence
    guide: Guide
    name: str
    learning: bool
    cheap: dict[str, Floats] = field(default_factory=dict)
    forecasts: dict[Inputs, Forecast] = field(default_factory=dict)
    stages: dict[Inputs, Screening] = field(default_factory=dict)

    async def start(self, pool: int, counts: dict[str, int]) -> None:
        """`counts` has the runs of each model, in the order of cost, with HF last."""
        self.pool, proposal = pool, self.guide.proposal()
        self.u = proposal.sample(self.context.rng(self.name), pool)
        for model, count in counts.items():
            if count < len(self.u) or model == "hf":
                await self._screen(proposal, count)
            runs = self.context.evaluate(f"{self.name}/{model}", model, self.u)
            if model == "hf":
                self.runs: Awaitable[Runs] = runs
            else:
                done = await runs
                self.u, self.cheap[model] = done.u, done.g

    async def _screen(self, proposal: Mixture, count: int) -> None:
        inputs = tuple(self.cheap)
        if len(self.evidence):
            await self.evidence.refit(inputs)
        name = f"{self.name}/screen/{len(inputs)}"
        stage = Screening(
            *await self.context.compute(name, lambda: self._think(proposal, count, name))
        )
        rows = stage.rows
        self.u, self.cheap = self.u[rows], {model: g[rows] for model, g in self.cheap.items()}
        self.forecasts = {key: Forecast(f.z[rows], f.g[rows]) for key, f in self.forecasts.items()}
        if len(self.evidence):
            self.forecasts[inputs] = Forecast(stage.z, stage.g)
        if stage.aim is not None:
            self.guide.fitted = Kde(*stage.aim)
        self.stages[inputs] = stage

    @property
    def last(self) -> Screening:
        return next(reversed(self.stages.values()))

    def _think(self, proposal: Mixture, count: int, name: str) -> Screening:
        rng, inputs, n = self.context.rng(name), tuple(self.cheap), len(self.u)
        if self.stages:
            weights, terms, before = self.last.weights, self.last.terms, self.last.chances
        else:
            weights, terms, before = np.exp(-proposal.log_ratio(self.u)) / n, *np.zeros((2, n))
        forecast, score, aim = Forecast(*np.zeros((2, n))), np.full(n, np.inf), None
        if len(self.evidence):
            surrogate = self.evidence.surrogate(inputs)
            forecast = surrogate.forecast(self.u, columns(self.cheap, inputs, np.arange(n)))
            score = surrogate.score(forecast.z)
            if n >= _LEAST_TO_AIM:
                aim = fit_to_logs(rng, self.u, np.log(weights + 1e-300) + log_focus(score))
        p, guess = thinning.credible_chance(weights, score), control(score)
        change = weights * (guess - before)
        inclusion = thinning.inclusion_probabilities(weights, score, count, self.learning)
        rows = thinning.draw(rng, inclusion, count)
        return Screening(
            rows,
            weights[rows] / inclusion[rows],
            (terms + change)[rows],
            guess[rows],
            forecast.z[rows],
            forecast.g[rows],
            total=float(change.sum()),
            squares=float(change @ (2 * terms + change)),
            variance=float(change @ change - (0 if self.stages else change.sum() ** 2 / n)),
            doubt=float(weights @ np.sqrt(p * (1 - p))),
            expected=float((weights**2 * p * (1 - p)) @ (1 / inclusion - 1)),
            blind=float((weights / inclusion).max()),
            aim=aim,
        )

    def tally(self, failed: Bools) -> RoundEstimate:
        last, stages = self.last, self.stages.values()
        change = last.weights * (failed - last.chances)
        total = sum(stage.total for stage in stages) + change.sum()
        squares = sum(stage.squares for stage in stages) + float(change @ (2 * last.terms + change))
        # A few draws can miss the rare large terms; the surrogate's own doubt does not.
        seen = float(change @ change)
        unseen = max(0.0, last.expected - seen) / 2
        parts = {
            inputs[-1] if number else "pool": stage.variance
            for number, (inputs, stage) in enumerate(self.stages.items())
        }
        parts["hf"] = seen + unseen
        variance = max(squares - total**2 / self.pool, parts["hf"] / 2) + unseen
        return RoundEstimate(float(total), float(variance), float((change**4).sum()), parts)
