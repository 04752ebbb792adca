"""The report's plots."""

from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from scipy import special

from mfhpc.arrays import Floats
from mfhpc.report.activity import Activity
from mfhpc.report.drivers import Driver
from mfhpc.report.pairs import Pairs, Side
from mfhpc.report.reading import thin
from mfhpc.report.svg import BLUE, GREY, INK, ORANGE, RED, add_legend, canvas, inline
from mfhpc.wording import format_amount, format_probability

MOST_DOTS = 400  # of each kind


def plot_progress(history: Floats) -> Markup:
    """`history` has the columns spent, probability, low and high."""
    spent, p, low, high = history.T
    with canvas() as axes:
        # The first intervals can span many decades, which would flatten the rest.
        centre = p[-1] or high[-1]
        bottom = max(low.min(), min(centre / 30, low[-1] or np.inf))
        top = min(high.max(), max(centre * 30, high[-1]))
        _log_scale(axes, bottom / 1.15, top * 1.15)
        low = np.maximum(low, bottom / 2)
        axes.fill_between(spent, low, high, color=BLUE, alpha=0.16, lw=0, label="95 % interval")
        axes.plot(spent, np.where(p > 0, p, np.nan), color=BLUE, lw=1.6, label="estimate")
        axes.vlines(spent[-1], low[-1], high[-1], color=BLUE, lw=1)
        axes.plot(spent[-1], p[-1] or np.nan, "o", color=BLUE, ms=5)
        axes.set(xlabel="cost spent", ylabel="probability of failure")
        axes.set_xlim(0, 1.03 * spent[-1] or 1)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: format_amount(value)))
        add_legend(axes)
        return inline(axes, "The estimate and its interval against cost")


def _log_scale(axes: Axes, bottom: float, top: float) -> None:
    axes.set(yscale="log", ylim=(bottom, top))
    if top < 6 * bottom:
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axes.minorticks_off()
    elif top < 300 * bottom:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda p, _: format_probability(p)))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(axis="y")


def plot_pairs(pairs: Pairs) -> Markup:
    hf, lf = pairs.hf, pairs.lf
    with canvas(height=3.9) as axes:
        across, up = _view(lf), _view(hf)
        looks = zip((GREY, BLUE, ORANGE, RED), "oo^s", strict=True)
        for (name, members), (colour, mark) in zip(pairs.classes().items(), looks, strict=True):
            rows = thin(np.flatnonzero(members), MOST_DOTS)
            x, y = np.clip(lf.values[rows], *across), np.clip(hf.values[rows], *up)
            axes.plot(x, y, mark, color=colour, ms=3.6, mew=0, alpha=0.75, label=_short(name))
        axes.axvline(lf.limit, color=INK, lw=0.9, ls="--")
        axes.axhline(hf.limit, color=INK, lw=0.9, ls="--")
        axes.set(xlabel=_axis_name(lf), ylabel=_axis_name(hf))
        axes.locator_params(nbins=5)
        add_legend(axes, columns=2)
        return inline(axes, f"hf against {lf.model}, with both limits")


def _view(side: Side) -> tuple[float, float]:
    """A range that a few wild values cannot stretch."""
    values = np.r_[side.values[np.isfinite(side.values)], side.limit]
    low, high = np.quantile(values, [0.05, 0.95])
    low, high = min(low, side.limit), max(high, side.limit)
    return max(values.min(), 2 * low - high), min(values.max(), 2 * high - low)


def _axis_name(side: Side) -> str:
    return f"{_short(f'{side.model} {side.quantity}')} (limit {side.limit:.6g})"


def _short(name: str, most: int = 28) -> str:
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def plot_driver(driver: Driver, weights: Floats) -> Markup:
    ends = np.quantile(driver.values, [0.005, 0.995], weights=weights, method="inverted_cdf")
    bins = int(np.clip(2 / np.sqrt(weights @ weights), 14, 40))
    with canvas(2.5, 1.6) as axes:
        if driver.law:
            z = np.linspace(-8, 8, 1601)
            quantiles = driver.law.from_normal(z)
            ends = np.r_[ends, np.interp([-2.8, 2.8], z, quantiles)]
            fine = np.linspace(ends.min(), ends.max(), 61)
            density = np.diff(special.ndtr(np.interp(fine, quantiles, z))) / np.diff(fine)
            middles = (fine[1:] + fine[:-1]) / 2
            axes.fill_between(middles, density, color=GREY, alpha=0.45, lw=0)
        mass, edges = np.histogram(driver.values, bins, (ends.min(), ends.max()), weights=weights)
        axes.stairs(mass / np.diff(edges), edges, fill=True, color=RED, alpha=0.65)
        axes.set(yticks=[], ylim=(0, None))
        axes.spines["left"].set_visible(False)
        axes.locator_params(axis="x", nbins=3)
        return inline(axes, f"{driver.name}: nominal, and given failure")


def plot_levels(levels: list[dict[str, Any]]) -> Markup:
    thresholds, p = ([level[key] for level in levels] for key in ("threshold", "probability"))
    with canvas(height=2.7) as axes:
        axes.plot(thresholds, p, "o-", color=BLUE, lw=1.4, ms=5)
        axes.axvline(0, color=INK, lw=0.9, ls="--")
        _log_scale(axes, min(p) / 4, 1)
        axes.set(xlabel="threshold of g (failure is at 0)", ylabel="probability below it")
        return inline(axes, "The probability of each subset level")


def plot_activity(activity: Activity, colours: dict[str, str]) -> Markup:
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, size = next((u for u in units if activity.edges[-1] > 3 * u[1]), ("seconds", 1))
    edges, below = activity.edges / size, np.zeros(len(activity.edges) - 1)
    with canvas(height=2.7) as axes:
        for model, busy in activity.busy.items():
            colour, label = colours[model], _short(model, 16)
            axes.stairs(below + busy, edges, baseline=below, fill=True, color=colour, label=label)
            below = below + busy
        for number, time in enumerate(activity.restarts):
            axes.axvline(time / size, color=RED, lw=1, ls="--", label=None if number else "restart")
        axes.set(xlabel=f"running time ({unit})", ylabel="busy workers", xlim=(0, edges[-1]))
        axes.set_ylim(0, 1.08 * max(1, below.max()))
        axes.grid(axis="y")
        add_legend(axes)
        return inline(axes, "Busy workers over time")
