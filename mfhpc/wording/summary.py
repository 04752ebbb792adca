"""Summarises a result, as text or as HTML."""

import html
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from mfhpc.findings import Findings
from mfhpc.wording import tables
from mfhpc.wording.formats import format_probability, format_typed
from mfhpc.wording.headline import describe_answer, describe_method, describe_notes, describe_work
from mfhpc.wording.noise import rank_elements, rank_factors, rank_sensitivities
from mfhpc.wording.tables import Table

_WIDTH = 96
_MOST_INPUTS = 6
_MOST_ELEMENTS = 3
_MOST_REGIONS = 3  # whose inputs are listed
_MOST_SENSITIVITIES = 4
_SIGN = "alpha is positive where a higher value drives failure."
Block = list[str | Table]  # lines that belong together


def summarise(result: Findings, total: float | None = None) -> str:
    """Return the summary as text for a terminal. `total` is the budget."""
    return "\n\n".join("\n".join(map(_as_text, block)) for block in _blocks(result, total))


def summarise_in_html(result: Findings, total: float | None = None) -> str:
    return as_html([part for block in _blocks(result, total) for part in block])


def _blocks(result: Findings, total: float | None) -> list[Block]:
    """Return the summary's blocks. Warnings come last, where a terminal leaves them in view."""
    blocks: list[Block] = [
        [*describe_answer(result), *describe_method(result), describe_work(result, total)],
        *_probabilities(result),
        *_importance(result),
        *_sensitivities(result),
        [
            *(f"Note: {note}" for note in describe_notes(result)),
            *(f"Warning: {warning}" for warning in result.warnings),
        ],
    ]
    return [block for block in blocks if block]


def _probabilities(result: Findings) -> Iterator[Block]:
    """Yield the blocks on the modes, the curve, the quantiles and the sweep."""
    output, questions = result.curve_output, result.questions
    if len(result.modes) > 1:
        yield [tables.probabilities("mode", result.modes.items())]
    # Under a table of modes, these would pass for one mode's probabilities.
    lead = ["Of failure as a whole, with the other limits as they are:"] * (len(result.modes) > 1)
    if asked := [point for point in result.curve if point["limit"] in questions.get("limits", ())]:
        yield [*lead, tables.curve(output, asked)]
    elif len(result.curve) > 1 and (found := [p for p in result.curve if p["probability"]]):
        first, last = (
            f"{format_probability(point['probability'])} at {format_typed(point['limit'])}"
            for point in (found[0], found[-1])
        )
        yield [f"The curve of P against the limit of {output} goes from {first} to {last}."]
    if result.quantiles:
        yield [*([] if asked else lead), tables.quantiles(output, result.quantiles)]
    if result.sweep:
        yield [tables.sweep(questions.get("sweep", {}).get("input", "value"), result.sweep)]


def _importance(result: Findings) -> Iterator[Block]:
    """Yield the blocks on the inputs that drive failure, by region if there are several."""
    if not result.regions:
        if result.importance:
            yield [
                f"The inputs that drive failure. {_SIGN}",
                *_factors(result.importance, result.units),
            ]
        return
    regions = tables.name_regions(result.regions)
    if tables.regions_differ(result.regions, result.modes):
        yield [tables.probabilities("region of failure", regions)]
    known = [(name, region) for name, region in regions if region["importance"]]
    for number, (name, region) in enumerate(known[:_MOST_REGIONS]):
        lead = f"The inputs that drive {name}. {'' if number else _SIGN}"
        yield [lead, *_factors(region["importance"], result.units)]


def _factors(importance: Mapping[str, Any], units: Mapping[str, str]) -> Block:
    ranked = rank_factors(importance)
    shown = [factor for factor in ranked[:_MOST_INPUTS] if not factor.doubt]
    block: Block = [tables.factors(shown, units) if shown else "No single input stands out."]
    if rest := tables.describe_rest(ranked, _MOST_INPUTS):
        block.append(rest)
    if elements := rank_elements(importance):
        block.append(tables.describe_elements(elements, _MOST_ELEMENTS))
    return block


def _sensitivities(result: Findings) -> Iterator[Block]:
    ranked = rank_sensitivities(result.sensitivities)
    if clear := [s for s in ranked[:_MOST_SENSITIVITIES] if not s.doubt]:
        lead = f"The clearest sensitivities dP/d(parameter), {len(clear)} of {len(ranked):,}:"
        yield [lead, tables.sensitivities(clear)]
    elif ranked:
        yield ["Every sensitivity is within the noise."]


def _as_text(part: str | Table) -> str:
    if isinstance(part, Table):
        rows = [part.headings, *part.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return textwrap.indent("\n".join(lines), "  ")
    if "\n" in part:  # a solver's own lines keep their breaks
        return part
    return textwrap.fill(part, _WIDTH, break_long_words=False, break_on_hyphens=False)


def as_html(parts: Block) -> str:
    """Render paragraphs and tables as HTML.

    The classes keep a notebook from taking $...$ in the text for mathematics.
    """
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(_as_element, parts))}</div>'


def _as_element(part: str | Table) -> str:
    if isinstance(part, str):
        return f'<p style="white-space: pre-line">{html.escape(part)}</p>'
    rows = [("th", part.headings), *(("td", row) for row in part.rows)]
    cells = ("".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) for tag, row in rows)
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"
