"""Shows how well fitted distributions match their data, and how far beyond them failure lies."""

from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup
from scipy import special

from mfhpc.arrays import Floats, Ints
from mfhpc.campaign.stored import Campaign
from mfhpc.report.chunks import take, thin
from mfhpc.report.svg import BLUE, INK, RED, add_legend, canvas, inline
from mfhpc.study.distributions.parsing import parse_marginal
from mfhpc.study.inputs.summary import describe_data, describe_reach

_MOST_FITS = 24
_MOST_FAILURES = 1000
_MOST_DOTS = 300
_LEAST_REACH = 3.5  # of the plot, in z
_FARTHEST = 8.0


class FittedInput(NamedTuple):
    name: str
    sentences: list[str]
    plot: Markup | None


def find_fits(campaign: Campaign, failures: Ints) -> list[FittedInput]:
    """Describe and plot the inputs that were fitted to data. `failures` are rows of hf."""
    study, found = campaign.study, []
    fits = list(study.get("fits", {}).items())[:_MOST_FITS]
    if not fits:
        return []
    x = take(campaign.snapshot, "hf", "x", thin(failures, _MOST_FAILURES))
    owners = np.array(
        [c.partition("[")[0] for c in campaign.snapshot.tables.attributes["input_names"]]
    )
    for name, fit in fits:
        table = {key: value for key, value in study["inputs"][name].items() if key != "size"}
        values, sentences = np.array(fit["values"]), [describe_data(fit, table["distribution"])]
        typical = None
        if len(x):
            own = x[:, owners == name]
            at_failure = own[np.arange(len(x)), np.abs(own - values.mean()).argmax(axis=1)]
            outside = np.mean((at_failure < values[0]) | (values[-1] < at_failure))
            typical = _typical(at_failure, values)
            sentences += [
                f"It lies outside the data in {100 * outside:.0f} % of the failed runs of hf.",
                f"A typical one has {describe_reach(name, typical, fit)}",
            ]
        label = f"{name} ({study['units'][name]})" if name in study["units"] else name
        plot = (
            None if fit["distance"] is None else _plot(label, table, values, fit["count"], typical)
        )
        found.append(FittedInput(name, sentences, plot))
    return found


def _typical(at_failure: Floats, values: Floats) -> float:
    """Return a typical value at failure: the median by distance from the middle of the data.

    A plain median would not do, since failure may lie in both tails.
    """
    order = np.argsort(np.abs(at_failure - np.median(values)))
    return float(at_failure[order[len(order) // 2]])


def _plot(
    label: str, table: dict[str, Any], values: Floats, count: int, typical: float | None
) -> Markup:
    """Plot the data and the fitted distribution against the standard normal quantile."""
    distribution = parse_marginal(table)
    scores = special.ndtri(np.linspace(0.5, count - 0.5, len(values)) / count)
    shown = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _MOST_DOTS)))
    ends = np.array([-_LEAST_REACH, _LEAST_REACH, scores[0], scores[-1]])
    if typical is not None:
        ends = np.append(
            ends, np.clip(distribution.to_normal(np.array([typical])), -_FARTHEST, _FARTHEST)
        )
    z = np.linspace(np.nanmin(ends) - 0.2, np.nanmax(ends) + 0.2, 100)
    with canvas() as axes:
        axes.plot(z, distribution.from_normal(z), color=BLUE, lw=1.6, label="fitted distribution")
        axes.plot(scores[shown], values[shown], "o", color=INK, ms=2.5, label="data")
        if typical is not None:
            axes.axhline(typical, color=RED, lw=1, ls="--", label="typical failure")
        axes.set(xlabel="standard normal quantile", ylabel=label)
        add_legend(axes)
        return inline(axes, f"{label}: the data and the distribution fitted to them")
