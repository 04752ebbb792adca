"""Summarises each input in a few figures, in which a wrong unit shows."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from mfhpc.arrays import Floats
from mfhpc.study.distributions.fit import POOR_FIT
from mfhpc.study.inputs.joint import Inputs

TAIL = 0.001
_MOST_POINTS = 2**15
_LEAST_POINTS = 2**10
_MOST_VALUES = 2**22


class Summary(NamedTuple):
    mean: float  # NaN if there is none
    std: float
    low: float  # the quantile at TAIL
    high: float
    sampled: bool = False


def summarise(inputs: Inputs) -> dict[str, Summary]:
    """Return a summary of each input, by name.

    Those that depend on others are sampled, with a vector's entries pooled.
    """
    found, x = {}, None
    for name, entry in inputs.entries.items():
        distribution = entry.distribution  # as read, with its states in their own order
        if distribution and not distribution.parents:
            with np.errstate(over="ignore"):
                low, high = distribution.from_normal(special.ndtri([TAIL, 1 - TAIL])).tolist()
            found[name] = Summary(*distribution.moments(), low, high)
            continue
        x = _sample(inputs) if x is None else x
        values = x[:, inputs.places[name]]
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.full(1, np.nan)
        low, high = np.quantile(values, [TAIL, 1 - TAIL], method="inverted_cdf").tolist()
        with np.errstate(over="ignore"):
            std = float(values.std()) if np.ptp(values) else 0.0
        found[name] = Summary(float(values.mean()), std, low, high, sampled=bool(std))
    return found


def _sample(inputs: Inputs) -> Floats:
    points = np.clip(_MOST_VALUES // len(inputs.names), _LEAST_POINTS, _MOST_POINTS)
    shares = qmc.Sobol(inputs.dim, seed=0).random_base2(int(np.log2(points)))
    return inputs.to_physical_or_nan(special.ndtri(shares + 2.0**-32))


def describe_data(fit: dict[str, Any], family: str) -> str:
    """Say to which data a family was fitted, and how well. `fit` is from `Fit.describe`."""
    values, count = fit["values"], fit["count"]
    empty = f", without {fit['empty']:,} empty cells" if fit["empty"] else ""
    text = (
        f"{family}, fitted to {count:,} values from {values[0]:.5g} to {values[-1]:.5g} "
        f"(column {fit['column']} of {fit['file']}{empty})."
    )
    if fit["distance"] is None:
        return text
    chance = stats.kstwo.isf(POOR_FIT, count)
    return f"{text} Kolmogorov distance {fit['distance']:.2g} (poor above {chance:.2g})."


def describe_reach(name: str, value: float, fit: dict[str, Any]) -> str:
    """Say whether an input's value at failure lies within the data, or how far outside."""
    values = np.asarray(fit["values"])
    if values[0] <= value <= values[-1]:
        return f"{name} = {value:.4g}, within the data."
    end, side = (
        (values[0], "below the least") if value < values[0] else (values[-1], "above the largest")
    )
    return (
        f"{name} = {value:.4g}, which is {abs(value - end) / values.std():.2g} standard deviations "
        f"{side} value, {end:.4g}. There the answer rests on the choice of distribution, "
        "and not on data."
    )
