"""Turns the runs of earlier campaigns into the first training data."""

from collections.abc import Sequence

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.methods.auto.pools.base import run_lf
from mfhpc.sampling.context import Context, Runs
from mfhpc.surrogates.data import Points, TrainingData


async def earlier_data(
    context: Context, most: int, models: Sequence[str], allowance: float
) -> TrainingData:
    """Gather at most so many runs of HF. Run the LF models there, as far as `allowance` pays."""
    runs = context.earlier("hf")
    if len(runs) > most:
        rows = _most_useful(context.rng("earlier"), runs, most)
        runs = runs.take(context.decide("earlier/rows", rows))
    points = Points(runs.u, {model: _margins_at(context, model, runs.u) for model in models})
    if models and len(runs):
        affordable = max(0, int(allowance / sum(context.costs[model] for model in models)))
        missing = np.flatnonzero(points.lacks(models))[:affordable]
        found = await run_lf(context, "earlier", models, runs.u[missing])
        for model in models:
            points.lf[model][missing] = found.lf[model]
    return TrainingData(points, runs.margins, earlier=len(runs))


def _most_useful(rng: np.random.Generator, runs: Runs, n: int) -> Ints:
    """Choose n runs: a third at random, and the others nearest to the limit."""
    distances = np.abs(runs.g)
    distances[rng.permutation(len(runs))[: n // 3]] = -1
    return np.sort(np.argsort(distances, kind="stable")[:n])


def _margins_at(context: Context, model: str, u: Floats) -> Floats:
    """Look up a model's margins among its earlier runs. They are NaN where it has none."""
    margins = np.full((len(u), len(context.limit_state(model).sides)), np.nan)
    if len(u):
        known = context.earlier(model, at=u)
        places = {point.tobytes(): place for place, point in enumerate(known.u)}
        for row, point in enumerate(u):
            if (place := places.get(point.tobytes())) is not None:
                margins[row] = known.margins[place]
    return margins
