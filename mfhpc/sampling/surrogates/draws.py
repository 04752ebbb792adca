"""Draws of HF's margins, each of which is one account of HF that the runs allow."""

import numpy as np
from scipy import special

from mfhpc.arrays import Floats, Ints
from mfhpc.sampling import tuning
from mfhpc.sampling.surrogates.surrogate import Forecast, Surrogate

_ANCHORS = 150  # points at which a process is drawn exactly; the others follow from them


def draw_margins(
    rng: np.random.Generator,
    surrogate: Surrogate,
    u: Floats,
    cheap: dict[str, Floats],
    rows: Ints | None = None,
) -> Floats:
    """(draw, point, margin). A point fails in a share of the draws that is its chance, on average.

    Points that are `rows` of the evidence are drawn each by itself, without their own results.
    """
    forecast = surrogate.forecast(u, cheap, rows)
    if rows is None:
        normals = _joint_normals(rng, forecast, u, cheap)
    else:  # one draw from each of so many equal strata
        strata = rng.permuted(np.indices((tuning.DRAWS, *forecast.mean.shape))[0], axis=0)
        normals = special.ndtri((strata + rng.random(strata.shape)) / tuning.DRAWS)
    distances = forecast.mean + forecast.std * forecast.shortened(normals)
    margins = surrogate.margins(distances, forecast.units)
    broken = np.isnan(surrogate.points(u, cheap).cheap).any(axis=1)
    if surrogate.fallback is not None and broken.any():
        own = None if rows is None else rows[broken]
        margins[:, broken] = draw_margins(rng, surrogate.fallback, u[broken], {}, own)
    return margins


def _joint_normals(
    rng: np.random.Generator, forecast: Forecast, u: Floats, cheap: dict[str, Floats]
) -> Floats:
    """(draw, point, part): standard normal, and alike at points where the errors would be."""
    surrogate = forecast.surrogate
    normals = rng.standard_normal((tuning.DRAWS, *forecast.mean.shape))
    points = surrogate.points(u, cheap)
    for i, (part, process) in enumerate(zip(surrogate.parts, surrogate.processes, strict=True)):
        points = surrogate.with_values(points) if i == surrogate.width else points
        if process is None or not len(u):
            continue
        anchors = points.take(rng.permutation(len(u))[:_ANCHORS])
        shared = process.draw_errors(rng, points, anchors, tuning.DRAWS, part.stretch)
        shared -= shared.mean(axis=0)
        shared /= np.maximum(forecast.std[:, i], shared.std(axis=0))
        normals[:, :, i] *= np.sqrt(np.maximum(1 - shared.var(axis=0), 0))
        normals[:, :, i] += shared
    return normals
