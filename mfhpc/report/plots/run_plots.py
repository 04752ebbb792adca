"""Plots of the runs, and of the campaign's course."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mfhpc.arrays import Floats
from mfhpc.report.chunks import thin
from mfhpc.report.sections.activity import Activity
from mfhpc.report.sections.error_places import ErrorPlace
from mfhpc.report.sections.pairs import ModelResponses, PairedRuns
from mfhpc.report.svg import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    add_legend,
    canvas,
    inline,
    log_scale,
    shorten,
)
from mfhpc.wording.formats import format_amount, format_typed
from mfhpc.wording.tables import with_unit

MOST_DOTS = 400  # of each kind


def plot_progress(history: Floats) -> Markup:
    """Plot the estimate against cost. `history` has the columns spent, probability, low, high."""
    spent, p, low, high = history.T
    with canvas() as axes:
        # The first intervals can span many decades, which would flatten the rest.
        centre = p[-1] or high[-1]
        bottom = max(low.min(), min(centre / 30, low[-1] or np.inf))
        top = min(high.max(), max(centre * 30, high[-1]))
        log_scale(axes, bottom / 1.15, top * 1.15)
        low = np.maximum(low, bottom / 2)
        axes.fill_between(spent, low, high, color=BLUE, alpha=0.16, lw=0, label="95 % interval")
        axes.plot(spent, np.where(p > 0, p, np.nan), color=BLUE, lw=1.6, label="estimate")
        axes.vlines(spent[-1], low[-1], high[-1], color=BLUE, lw=1)
        axes.plot(spent[-1], p[-1] or np.nan, "o", color=BLUE, ms=5)
        axes.set(xlabel="cost spent", ylabel="probability that hf fails")
        axes.set_xlim(0, 1.03 * spent[-1] or 1)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: format_amount(value)))
        add_legend(axes)
        return inline(axes, "The estimate and its interval against cost")


def plot_pairs(pairs: PairedRuns) -> Markup:
    """Plot hf's responses against an LF model's, marked by which of them fails."""
    hf, lf = pairs.hf, pairs.lf
    with canvas(height=3.9) as axes:
        across, up = _view(lf), _view(hf)
        looks = zip((GREY, BLUE, ORANGE, RED), "oo^s", strict=True)
        for (name, members), (colour, mark) in zip(pairs.classes().items(), looks, strict=True):
            rows = thin(np.flatnonzero(members), MOST_DOTS)
            x, y = np.clip(lf.values[rows], *across), np.clip(hf.values[rows], *up)
            axes.plot(x, y, mark, color=colour, ms=3.6, mew=0, alpha=0.75, label=shorten(name))
        axes.axvline(lf.limit, color=INK, lw=0.9, ls="--")
        axes.axhline(hf.limit, color=INK, lw=0.9, ls="--")
        axes.set(xlabel=_axis_name(lf), ylabel=_axis_name(hf))
        axes.locator_params(nbins=5)
        add_legend(axes, columns=2)
        return inline(axes, f"hf against {lf.model}, with both limits")


def _view(responses: ModelResponses) -> tuple[float, float]:
    """Return a range for an axis that holds the limit, and that a few outliers cannot stretch."""
    values = np.r_[responses.values[np.isfinite(responses.values)], responses.limit]
    low, high = np.quantile(values, [0.05, 0.95])
    low, high = min(low, responses.limit), max(high, responses.limit)
    return max(values.min(), 2 * low - high), min(values.max(), 2 * high - low)


def _axis_name(responses: ModelResponses) -> str:
    name = shorten(f"{responses.model} {responses.quantity}")
    return f"{name} (limit {format_typed(responses.limit)})"


def plot_errors(place: ErrorPlace, units: Mapping[str, str]) -> Markup:
    """Plot the runs that ended in an error, and the others, against the two most telling inputs."""
    across, *others = place.inputs
    kinds = (("elsewhere", "gave a result", "o", GREY), ("at_errors", "error", "x", RED))
    with canvas() as axes:
        for level, (kind, label, mark, colour) in enumerate(kinds):
            x = getattr(across, kind)
            y = getattr(others[0], kind) if others else np.full(len(x), level)
            rows = thin(np.arange(len(x)), MOST_DOTS)
            axes.plot(x[rows], y[rows], mark, color=colour, ms=3.6, alpha=0.75, label=label)
        axes.locator_params(nbins=4)
        axes.set(xlabel=shorten(with_unit(across.name, units)))
        if others:
            axes.set(ylabel=shorten(with_unit(others[0].name, units)))
        else:
            axes.set(yticks=[], ylim=(-1, 2))
        add_legend(axes)
        return inline(axes, f"Where runs of {place.model} ended in an error")


def plot_levels(levels: list[dict[str, Any]], model: str) -> Markup:
    thresholds, p = ([level[key] for level in levels] for key in ("threshold", "probability"))
    with canvas(height=2.7) as axes:
        axes.plot(thresholds, p, "o-", color=BLUE, lw=1.4, ms=5)
        axes.axvline(0, color=INK, lw=0.9, ls="--")
        log_scale(axes, min(p) / 4, 1)
        axes.set(xlabel=f"threshold of {shorten(model)}'s margin", ylabel="probability below it")
        return inline(axes, f"The probability of each subset level of {model}")


def plot_activity(activity: Activity, colours: dict[str, str]) -> Markup:
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, size = next((u for u in units if activity.edges[-1] > 3 * u[1]), ("seconds", 1))
    edges, below = activity.edges / size, np.zeros(len(activity.edges) - 1)
    with canvas(height=2.7) as axes:
        for model, busy in activity.busy.items():
            colour, label = colours[model], shorten(model, 16)
            axes.stairs(below + busy, edges, baseline=below, fill=True, color=colour, label=label)
            below = below + busy
        for number, time in enumerate(activity.restarts):
            axes.axvline(time / size, color=RED, lw=1, ls="--", label=None if number else "restart")
        axes.set(xlabel=f"running time ({unit})", ylabel="busy workers", xlim=(0, edges[-1]))
        axes.set_ylim(0, 1.08 * max(1, below.max()))
        axes.grid(axis="y")
        add_legend(axes)
        return inline(axes, "Busy workers over time")
