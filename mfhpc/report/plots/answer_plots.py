"""Plots of the further answers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter
from scipy import special

from mfhpc.report.sections.drivers import Histogram
from mfhpc.report.svg import (
    BLUE,
    GREY,
    INK,
    RED,
    add_legend,
    canvas,
    fold,
    inline,
    log_scale,
    shorten,
)
from mfhpc.wording.formats import format_probability
from mfhpc.wording.noise import Signed

Answer = Mapping[str, Any]
_BINS = 24
_TAIL = 0.003  # of the failures, left out at each end of a histogram
_GAP = 4.0  # a ratio of P. The curve has four points to a decade wherever the runs support it.


def plot_curve(
    output: str, points: Sequence[Answer], quantiles: Sequence[Answer], limits: Sequence[float]
) -> Markup:
    """Plot P against the limit of an output. `limits` are the study's own."""
    with canvas() as axes:
        _band(axes, "limit", points, _GAP)
        for limit in {point["limit"] for point in points} & set(limits):
            axes.axvline(limit, color=INK, lw=0.9, ls="--", label="the study's limit")
        for i, answer in enumerate(quantiles):
            p, label = answer["probability"], None if i else "limit for a given P"
            axes.plot(answer["limit"], p, "D", color=RED, ms=4.5, label=label)
            axes.plot(np.array(answer["interval"], float), [p, p], color=RED, lw=1.4)
        axes.set(xlabel=f"limit of hf's {shorten(output)}")
        add_legend(axes, columns=2)
        return inline(axes, f"The probability of failure of hf against the limit of {output}")


def plot_sweep(constant: str, points: Sequence[Answer], own: float) -> Markup:
    """Plot P against the value of a swept constant. `own` is the study's own value."""
    with canvas() as axes:
        _band(axes, "value", sorted(points, key=lambda point: point["value"]), np.inf)
        axes.axvline(own, color=INK, lw=0.9, ls="--", label="the study's value")
        axes.set(xlabel=shorten(constant))
        add_legend(axes, columns=2)
        return inline(axes, f"The probability of failure of hf against {constant}")


def _band(axes: Axes, key: str, points: Sequence[Answer], gap: float) -> None:
    """Draw the points' probabilities against their `key`, with a band for the intervals.

    Neighbours whose P differ by more than the factor `gap` are not joined.
    """
    rows = [(point[key], point["probability"], *point["interval"]) for point in points]
    x, p, low, high = np.array(rows, float).T
    high, found = np.nan_to_num(high, nan=1.0), p > 0
    # An interval that reaches 0 gets a decade below its estimate, or else below its upper end.
    bottom = min(a if a > 0 else (b or c) / 10 for a, b, c in zip(low, p, high, strict=True)) / 1.5
    log_scale(axes, bottom, min(1.5 * high.max(), 1.05))
    p, low = np.where(found, p, np.nan), np.fmax(low, bottom)
    breaks = np.flatnonzero(np.abs(np.diff(np.log(p))) > np.log(gap)) + 1
    at, line, lower, upper = np.insert([x, p, low, high], breaks, np.nan, axis=1)
    axes.plot(at, line, "o-", color=BLUE, lw=1.4, ms=3, label="estimate")
    axes.fill_between(at, lower, upper, color=BLUE, alpha=0.2, lw=0, label="95 % interval")
    axes.vlines(x, low, high, color=BLUE, alpha=0.4, lw=1)
    if not found.all():
        axes.plot(x[~found], high[~found], "v", color=BLUE, ms=6, label="upper bound")
    axes.set(ylabel="probability of failure")
    axes.locator_params(axis="x", nbins=5)


def plot_probabilities(kind: str, answers: Sequence[tuple[str, Answer]]) -> Markup:
    labels = [fold(name) for name, _ in answers]
    with canvas(height=_height(labels)) as axes:
        for place, (_, answer) in enumerate(answers):
            axes.barh(place, answer["probability"], 0.6, color=BLUE, alpha=0.45)
            axes.plot(np.array(answer["interval"], float), [place] * 2, "|-", color=INK, lw=1.2)
        _name_rows(axes, labels, "probability in hf, with its 95 % interval")
        axes.locator_params(axis="x", nbins=3)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda p, _: format_probability(p)))
        return inline(axes, f"The probability of each {kind} of hf")


def _height(labels: Sequence[str]) -> float:
    return 0.85 + len(labels) * (0.38 if any("\n" in label for label in labels) else 0.27)


def _name_rows(axes: Axes, labels: Sequence[str], quantity: str) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xlabel=quantity, ylim=(len(labels) - 0.4, -0.6))
    axes.grid(axis="x")


def plot_signed(items: Sequence[Signed], quantity: str, description: str) -> Markup:
    """Plot a bar and an interval for each item. Noise gets no bar."""
    labels = [fold(item.name) for item in items]
    with canvas(height=_height(labels)) as axes:
        for place, item in enumerate(items):
            if not item.doubt:
                axes.barh(place, item.value, 0.6, color=BLUE, alpha=0.45)
            axes.plot(item.interval, [place] * 2, "|-", color=GREY if item.doubt else INK, lw=1.2)
        axes.axvline(0, color=INK, lw=0.8)
        _name_rows(axes, labels, quantity)
        axes.use_sticky_edges = False
        axes.locator_params(axis="x", nbins=5)
        return inline(axes, description)


def plot_histogram(given: Histogram) -> Markup:
    """Plot an input's distribution given failure, over its nominal distribution."""
    # Control variates have negative weights, which count in the bins but cannot in a quantile.
    positive = np.maximum(given.weights, 0)
    ends = np.quantile(given.values, [_TAIL, 1 - _TAIL], weights=positive, method="inverted_cdf")
    with canvas(2.5, 1.6) as axes:
        if given.distribution:
            z = np.linspace(-8, 8, 1601)
            quantiles = given.distribution.from_normal(z)
            ends = np.r_[ends, np.interp([-2.8, 2.8], z, quantiles)]
        span = ends.min(), ends.max()
        mass, edges = np.histogram(given.values, _BINS, span, weights=given.weights)
        if given.distribution:
            nominal = np.diff(special.ndtr(np.interp(edges, quantiles, z)))
            if given.distribution.discrete:  # a state may lie on an edge
                nominal = np.histogram(quantiles, edges, weights=np.gradient(special.ndtr(z)))[0]
            axes.stairs(nominal, edges, fill=True, color=GREY, alpha=0.45)
        axes.stairs(np.maximum(mass, 0), edges, fill=True, color=RED, alpha=0.65)
        axes.set(yticks=[], ylim=(0, None))
        axes.spines["left"].set_visible(False)
        axes.locator_params(axis="x", nbins=3)
        return inline(axes, f"{given.name}: nominal, and given failure")
