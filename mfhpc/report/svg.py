"""Renders Matplotlib figures as inline SVG, in the page's style."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import matplotlib.style
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from mfhpc.wording.formats import format_probability, format_typed

BLUE, ORANGE, RED, GREY, INK = "#1f5fa8", "#d98a1b", "#b3261e", "#9aa5b1", "#1f2933"
_LF_COLOURS = (ORANGE, "#2a9d8f", "#8e6bbf", "#7b8794")
_ROUND_OFF = 1e-9  # of an axis, which may leave its tick at 0 a little off
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # text stays text, in the reader's fonts
    "svg.hashsalt": "mfhpc",
    "text.parse_math": False,  # a name may hold dollar signs
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.axisbelow": True,
    "xtick.color": "#52606d",
    "ytick.color": "#52606d",
    "grid.color": "#e9edf1",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.handletextpad": 0.4,
    "legend.handlelength": 1.4,
    "legend.columnspacing": 1.2,
}


def model_colours(models: list[str]) -> dict[str, str]:
    lf_models = [model for model in models if model != "hf"]
    return {"hf": BLUE} | {
        model: _LF_COLOURS[i % len(_LF_COLOURS)] for i, model in enumerate(lf_models)
    }


@contextmanager
def canvas(width: float = 4.6, height: float = 3.1) -> Iterator[Axes]:
    """Yield the axes of a new figure. Sizes are in inches, and small enough for a phone."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser will have it
        yield Figure((width, height), layout="constrained").add_subplot()


def add_legend(axes: Axes, columns: int = 3) -> None:
    axes.figure.legend(loc="outside upper center", ncols=columns)


def log_scale(axes: Axes, bottom: float, top: float) -> None:
    """Make the y axis a logarithmic one for probabilities, with ticks that suit its range."""
    axes.set(yscale="log", ylim=(bottom, top))
    if top < 6 * bottom:
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axes.minorticks_off()
    elif top < 300 * bottom:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda p, _: format_probability(p)))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(axis="y")


def shorten(name: str, most: int = 28) -> str:
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def fold(name: str, width: int = 20) -> str:
    """Break a long name into two lines, since long names often differ only in the middle."""
    if len(name := shorten(name, 2 * width)) <= width:
        return name
    joints = (i for i in range(len(name) - width, width + 1) if name[i - 1] in "_ .")
    cut = max(joints, default=width)
    return f"{name[:cut]}\n{name[cut:]}"


def _format_tick(axis: Axis, value: float, _: int | None) -> str:
    low, high = axis.get_view_interval()
    return format_typed(0 if abs(value) < _ROUND_OFF * abs(high - low) else value)


def inline(axes: Axes, description: str) -> Markup:
    """Render a figure as an SVG element, with `description` as its accessible label.

    The prologue, namespaces and group names are dropped, since a page holds many figures.
    """
    stream, figure = io.StringIO(), axes.figure
    assert isinstance(figure, Figure)
    for axis in (axes.xaxis, axes.yaxis):
        if isinstance(axis.get_major_formatter(), ScalarFormatter):
            axis.set_major_formatter(FuncFormatter(partial(_format_tick, axis)))
    blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(stream, format="svg", metadata=blank, transparent=True)
    found = re.search(r'<svg [^>]*(viewBox="[^"]*")[^>]*>(.*)', stream.getvalue(), re.DOTALL)
    assert found is not None
    body = re.sub(r'<g id="[^"]*"', "<g", found[2])
    body = re.sub(r"font-family: [^;\"]*;? ?", "", body)
    start = Markup('<svg role="img" aria-label="{}" ').format(description)
    return start + Markup(f"{found[1]}>{body}")
