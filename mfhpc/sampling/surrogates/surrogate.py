"""The HF runs so far, and what they say about the chance of failure elsewhere."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.surrogates import gp
from mfhpc.sampling.surrogates.features import MOST_COORDINATES

Inputs = tuple[str, ...]  # the cheap models that a surrogate is told about

_GROWTH = 1.35  # of the data, before the parameters are fitted again
_FIRST_KEPT = 80
_CERTAIN = 5.5  # standard deviations, beyond which a chance is taken as 0 or 1
_STRETCHES = np.geomspace(0.3, 12, 33)


class Forecast(NamedTuple):
    """What a surrogate expected of some points."""

    z: Floats  # the margin, in its own standard deviations
    g: Floats


class Surrogate:
    """A Gaussian process whose confidence is corrected by its record on runs it had not seen."""

    def __init__(self, process: gp.GaussianProcess, z: Floats, failed: Bools) -> None:
        self.process = process
        # Apart, because false alarms far out say nothing against its word that a point is safe.
        self._safe, self._failing = (_stretch(z[side], failed[side]) for side in (z > 0, z <= 0))

    def forecast(self, u: Floats, cheap: Floats) -> Forecast:
        mean, std = self.process.predict(u, cheap)
        return Forecast(mean / std, self.process.predict_g(mean))

    def score(self, z: Floats) -> Floats:
        """The chance of failure is Phi(-score)."""
        return z / np.where(z > 0, self._safe, self._failing)


def _stretch(z: Floats, failed: Bools) -> float:
    """The factor on the standard deviations that best explains which runs failed."""
    likelihood = special.ndtr(np.where(failed, -z, z) / _STRETCHES[:, None])
    # The floor keeps a single surprise, such as a new failure region, from ruling the fit.
    fit = np.log(likelihood + 0.005).sum(axis=1) - np.log(_STRETCHES / 1.2) ** 2 / 0.5
    return float(_STRETCHES[np.argmax(fit)])


def chance(score: Floats) -> Floats:
    return np.where(np.abs(score) < _CERTAIN, special.ndtr(-score), score < 0)


def log_focus(score: Floats) -> Floats:
    """The log of the chance, with a shorter tail: mere doubt must not draw a density away."""
    return special.log_ndtr(-score) - np.maximum(score - 1, 0) ** 2


def control(score: Floats) -> Floats:
    """The chance as a control variate. A small one removes no variance, but can add much."""
    return np.where(score < 1.5, chance(score), 0.0)


class Evidence:
    """Every HF run that has been awaited, with the cheap models' g at the same points."""

    def __init__(self, context: Context, models: Sequence[str]) -> None:
        self._context = context
        self.u, self.g = np.empty((0, context.dim)), np.empty(0)
        self.cheap: dict[str, Floats] = {model: np.empty(0) for model in models}
        self._news = np.empty(0)  # how much each run told the surrogate of its day
        self._records: dict[Inputs, list[tuple[Floats, Bools]]] = {}
        self._fits: dict[Inputs, tuple[int, gp.Parameters]] = {}
        self.surprises = 0
        self._surprised_at = 0

    def __len__(self) -> int:
        return len(self.g)

    def add(self, runs: Runs, cheap: dict[str, Floats], forecasts: dict[Inputs, Forecast]) -> None:
        self.u, self.g = np.concatenate([self.u, runs.u]), np.concatenate([self.g, runs.g])
        for model, values in cheap.items():
            self.cheap[model] = np.concatenate([self.cheap[model], values])
        news = np.ones(len(runs))
        for inputs, forecast in forecasts.items():
            self._records.setdefault(inputs, []).append((forecast.z, runs.failed))
        if forecasts:
            best, g = forecasts[max(forecasts, key=len)], np.clip(runs.g, -1e300, 1e300)
            news = np.abs(g - best.g) / (
                np.abs(g) + np.abs(best.g) + 1e-300
            )  # 1 if on the wrong side
            if surprises := int((runs.failed & (best.z > _CERTAIN)).sum()):
                self.surprises, self._surprised_at = self.surprises + surprises, len(self)
        self._news = np.concatenate([self._news, news])

    def stale(self, inputs: Inputs) -> bool:
        """Whether the parameters are due to be fitted again."""
        size = self._fits[inputs][0] if inputs in self._fits else 0
        surprised = self._surprised_at > size and len(self) > 1.1 * size
        return surprised or len(self) >= _GROWTH * size

    async def refit(self, inputs: Inputs) -> None:
        if not self.stale(inputs):
            return
        size, start = self._fits.get(inputs, (0, None))
        dim = self._context.dim
        if size < 100 or dim > MOST_COORDINATES:  # too early a fit is a poor place to start from
            start = None
        data = self._training(
            inputs, min(max(180, 12 * dim), 400) if dim <= MOST_COORDINATES else 180
        )
        name = "/".join(("fit", str(len(self)), *inputs))
        record = await self._context.compute(name, functools.partial(gp.fit, *data, start))
        self._fits[inputs] = len(self), gp.Parameters.restore(record)

    def surrogate(self, inputs: Inputs) -> Surrogate:
        """Slow enough to belong inside `Context.compute`."""
        most = 300 if len(self) < 1000 and self._context.dim < 20 else 500
        process = gp.GaussianProcess(self._fits[inputs][1], *self._training(inputs, most))
        record = self._records.get(inputs) or [(np.empty(0), np.empty(0, bool))]
        recent = -max(100, min(len(self) // 2, 2000))
        z, failed = (np.concatenate(column)[recent:] for column in zip(*record, strict=True))
        return Surrogate(process, z, failed)

    def _training(self, inputs: Inputs, most: int) -> tuple[Floats, Floats, Floats]:
        """The first design, which is spread widely, and then mostly the runs that were news."""
        rows: Ints = np.arange(len(self))
        if len(self) > most:
            worth = np.where(rows < _FIRST_KEPT, 2.0, np.round(self._news, 6))
            even = rows * 0.618034 % 1  # an order that spreads over all rounds
            worth[even < most / 3 / len(self)] = 2.0  # news alone would make HF look like noise
            rows = np.sort(np.lexsort((even, -worth))[:most])
        g = self.g[rows]
        finite = g[np.isfinite(g)]
        # An error has no value, but it has a side of the limit.
        typical = float(np.quantile(np.abs(finite), 0.25)) if len(finite) else 1.0
        g = np.where(np.isfinite(g), np.clip(g, -1e100, 1e100), np.sign(g) * (typical or 1.0))
        return self.u[rows], columns(self.cheap, inputs, rows), g

    def agreement(self, model: str) -> float:
        """The rank correlation of a cheap model with HF, on the first design."""
        cheap = self.cheap[model][:_FIRST_KEPT]
        ranks = stats.rankdata([cheap, self.g[: len(cheap)]], axis=1)
        return float(np.corrcoef(ranks)[0, 1]) if ranks.std(axis=1).all() else 0.0


def columns(cheap: dict[str, Floats], inputs: Inputs, rows: Ints) -> Floats:
    """(row, model)"""
    return np.array([cheap[model][rows] for model in inputs]).reshape(len(inputs), len(rows)).T
