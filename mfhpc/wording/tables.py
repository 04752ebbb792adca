"""Lays out the further answers as tables of text."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from mfhpc.wording.formats import (
    INPUT_DIGITS,
    count,
    digits_within,
    format_interval,
    format_number,
    format_percent,
    format_probability,
    format_typed,
)
from mfhpc.wording.noise import Signed

_INTERVAL = "95 % interval"
_CURVE_ROWS = 10
_NOTABLE_SHARE = 0.05  # many inputs that are each lost in the noise may matter together
Answer = Mapping[str, Any]


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


def probabilities(heading: str, answers: Iterable[tuple[str, Answer]]) -> Table:
    """Tabulate labelled probabilities with their intervals. `heading` stands over the labels."""
    rows = [
        (
            label,
            format_probability(answer["probability"]) if answer["probability"] else "none found",
            format_interval(answer["interval"]),
        )
        for label, answer in answers
    ]
    return Table((heading, "probability", _INTERVAL), rows)


def curve(output: str, points: Iterable[Answer]) -> Table:
    return probabilities(f"limit of {output}", ((format_typed(p["limit"]), p) for p in points))


def thin_curve(points: Sequence[Answer], kept: Sequence[float]) -> list[Answer]:
    """Keep the points at the limits `kept` and at both ends, and enough others to show a curve."""
    step, kept = math.ceil(len(points) / _CURVE_ROWS), [*kept, points[-1]["limit"]]
    return [point for i, point in enumerate(points) if i % step == 0 or point["limit"] in kept]


def sweep(constant: str, points: Iterable[Answer]) -> Table:
    ordered = sorted(points, key=lambda point: point["value"])
    return probabilities(constant, ((format_typed(p["value"]), p) for p in ordered))


def quantiles(output: str, answers: Iterable[Answer]) -> Table:
    rows = []
    for answer in answers:
        limit, interval = answer["limit"], answer["interval"]
        form = partial(format_number, digits=digits_within(limit, interval))
        asked = format_probability(answer["probability"])
        rows.append((asked, form(limit), format_interval(interval, form)))
    return Table(("probability", f"limit of {output}", _INTERVAL), rows)


def name_regions(regions: Sequence[Answer]) -> list[tuple[str, Answer]]:
    """Name each region of failure after its mode, with a number where a mode has several."""
    modes = [region["mode"] for region in regions]
    return [
        (f"{mode}, region {modes[: i + 1].count(mode)}" if modes.count(mode) > 1 else mode, region)
        for i, (mode, region) in enumerate(zip(modes, regions, strict=True))
    ]


def regions_differ(regions: Sequence[Answer], modes: Mapping[str, Answer]) -> bool:
    """Return whether the regions' probabilities say more than those of the modes."""
    return any(name not in modes for name, _ in name_regions(regions))


def with_unit(column: str, units: Mapping[str, str]) -> str:
    """Return a column's name, followed by its input's unit if it has one."""
    unit = units.get(column.partition("[")[0])
    return f"{column} ({unit})" if unit else column


def factors(shown: Iterable[Signed], units: Mapping[str, str]) -> Table:
    rows = [
        (
            with_unit(f.name, units),
            f.doubt or format_factor(f.value),
            format_interval(f.interval, format_factor),
            "" if f.doubt else format_percent(f.answer["share"]),
            _design_value(f.answer["design_value"]),
        )
        for f in shown
    ]
    return Table(("input", "alpha", _INTERVAL, "share", "design value"), rows)


def format_factor(alpha: float) -> str:
    """Format an importance factor, with a third decimal where two would make it look like 0."""
    return f"{alpha:+.{3 if 0 < abs(alpha) < 0.005 else 2}f}" if alpha else "0"


def _design_value(value: float | list[float] | None) -> str:
    if isinstance(value, list):
        return count(len(value), "value")
    return "none" if value is None else format_number(value, INPUT_DIGITS)


def describe_rest(ranked: Sequence[Signed], most: int) -> str:
    """Describe the inputs that a table of the first `most` clear factors leaves out."""
    clear = [factor for factor in ranked if not factor.doubt]
    shown, rest, sentences = clear[:most], clear[most:], []
    if rest:
        share = format_percent(sum(factor.answer["share"] for factor in rest))
        sentences.append(f"Not listed: {count(len(rest), 'input')} with a share of {share}.")
        if max(map(abs, rest[0].interval)) >= min(map(abs, shown[0].interval)):
            sentences.append("The runs do not tell which input leads.")
    if noise := [factor for factor in ranked if factor.doubt]:
        names = ", ".join(f.name for f in noise) if len(noise) <= most else ""
        sentences.append(f"Within the noise: {names or count(len(noise), 'input')}.")
        if sum(factor.answer["share"] for factor in noise) >= _NOTABLE_SHARE:
            sentences.append("That may hide much of the importance: more runs would tell.")
    return " ".join(sentences)


def describe_elements(ranked: Sequence[Signed], most: int) -> str:
    named = ", ".join(f"{f.name} {format_factor(f.value)}" for f in ranked[:most])
    more = f", and {len(ranked) - most:,} more" if len(ranked) > most else ""
    return f"Elements that stand out: {named}{more}."


def sensitivities(shown: Iterable[Signed]) -> Table:
    form = "{:+.2e}".format
    rows = [(s.name, s.doubt or form(s.value), format_interval(s.interval, form)) for s in shown]
    return Table(("parameter", "slope of P", _INTERVAL), rows)
