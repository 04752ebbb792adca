"""The evidence that a campaign starts with: its earlier runs, if it has any."""

from collections.abc import Sequence

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive.emulator import Emulator
from mfhpc.sampling.adaptive.pools import run_cheap
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.surrogates.evidence import Evidence

_SPREAD = 0.3  # of the earlier runs that are kept, this share is taken from all over


async def first_evidence(
    context: Context, models: Sequence[str], allowance: float, emulators: Sequence[Emulator]
) -> Evidence:
    """The LF models run where they have not yet, as far as `allowance` pays for that."""
    runs = context.earlier("hf")
    if len(runs) > tuning.EARLIER_RUNS:
        runs = runs.take(context.decide("earlier/rows", _most_useful(context.rng("earlier"), runs)))
    cheap = {model: _margins_at(context, model, runs.u) for model in models}
    if models and len(runs):
        missing = np.flatnonzero(np.isnan(np.hstack(list(cheap.values()))).any(axis=1))
        missing = missing[: max(0, int(allowance / sum(context.costs[m] for m in models)))]
        _, found = await run_cheap(context, "earlier", models, runs.u[missing])
        for model in models:
            cheap[model][missing] = found[model]
    standardised, questions = context.standardised, context.questions
    return Evidence(runs.u, runs.margins, cheap, len(runs), standardised, questions, emulators)


def _most_useful(rng: np.random.Generator, runs: Runs) -> Ints:
    """Most are those near the limit and not far out. The rest keep the whole in view."""
    g = np.where(np.isfinite(runs.g), np.abs(runs.g), np.inf)
    nearness, radius = (np.argsort(np.argsort(key)) for key in (g, np.linalg.norm(runs.u, axis=1)))
    nearness = nearness + len(runs) * (radius > 0.999 * len(runs))
    spread = rng.permutation(len(runs))[: int(_SPREAD * tuning.EARLIER_RUNS)]
    nearness[spread] = -1
    return np.sort(np.argsort(nearness, kind="stable")[: tuning.EARLIER_RUNS])


def _margins_at(context: Context, model: str, u: Floats) -> Floats:
    """NaN where no earlier run has them."""
    margins = np.full((len(u), len(context.limit_state(model).sides)), np.nan)
    if len(u):
        known = context.earlier(model, at=u)
        places = {point.tobytes(): place for place, point in enumerate(known.u)}
        for row, point in enumerate(u):
            if (place := places.get(point.tobytes())) is not None:
                margins[row] = known.margins[place]
    return margins
