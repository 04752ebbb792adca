"""Renders the report: one HTML file that needs nothing else."""

import math
import re
import time
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

from mfhpc.arrays import Floats
from mfhpc.campaign.stored import Campaign
from mfhpc.report.plots import answer_plots, run_plots
from mfhpc.report.sections import drivers, recipe
from mfhpc.report.sections.accounts import find_accounts, find_history
from mfhpc.report.sections.activity import find_activity
from mfhpc.report.sections.error_places import find_error_places
from mfhpc.report.sections.faults import find_faults
from mfhpc.report.sections.fits import find_fits
from mfhpc.report.sections.pairs import find_pairs
from mfhpc.report.sections.points import failed_rows, find_outputs, find_points, own_rows
from mfhpc.report.svg import model_colours
from mfhpc.store import durable
from mfhpc.store.provenance import Provenance
from mfhpc.text import format_duration
from mfhpc.wording import formats, headline, tables
from mfhpc.wording.noise import rank_sensitivities

_FILE = "report.html"
_SHOWN_ELSEWHERE = ("summary", "variance_share", "levels", "kappa")
_PROBABILITIES = ("estimate", "estimates", "readings", "p_l", "unbiased")  # how their keys end
_CHAIN_FIGURES = {
    "chains": "chains",
    "states": "states kept",
    "thin": "moves proposed for each state kept",
    "acceptance": "share of moves accepted",
}


def write_report(campaign: Campaign) -> Path:
    file = campaign.folder / _FILE
    durable.replace(file, render(campaign).encode(errors="backslashreplace"))
    return file


def render(campaign: Campaign) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mfhpc.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "amount": formats.format_amount,
        "probability": formats.format_probability,
        "duration": lambda seconds: format_duration(seconds) if seconds else "none",
        "figure": _format_figure,
        "percent": formats.format_percent,
        "typed": formats.format_typed,
        "physical": partial(formats.format_number, digits=formats.INPUT_DIGITS),
        "span": _format_span,
        "with_unit": partial(tables.with_unit, units=campaign.study.get("units", {})),
        "unbroken": _guide_line_breaks,
        "utc": lambda when: time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(when)),
    }
    environment.tests["finite"] = math.isfinite
    return environment.get_template("page.html").render(_gather(campaign))


def _gather(campaign: Campaign) -> dict[str, Any]:
    """Return everything that the templates can use, by name."""
    study, diagnostics = campaign.study, campaign.result.diagnostics
    rows, outputs = own_rows(campaign), find_outputs(campaign)
    failures, factors = failed_rows(campaign, rows), drivers.find_factors(campaign.result)
    leading = drivers.leading_columns(factors)
    shares = diagnostics.get("variance_share") or {}
    known = campaign.result.probability > 0 and None not in shares.values()
    return {
        "formats": formats,
        "headline": headline,
        "tables": tables,
        "drivers": drivers,
        "answer_plots": answer_plots,
        "run_plots": run_plots,
        "recipe": recipe,
        "name": "/".join(campaign.folder.resolve().parts[1:][-2:]),
        "now": time.time(),
        "result": campaign.result,
        "study": study,
        "attributes": campaign.snapshot.tables.attributes,
        "colours": model_colours(list(study["models"])),
        "history": find_history(campaign),
        "accounts": find_accounts(campaign),
        "shares": shares if known else {},
        "all_pairs": find_pairs(campaign),
        "failures": len(failures),
        "own_rows": rows,
        "outputs": outputs,
        "units": study.get("units", {}),
        "factors": factors,
        "histograms": drivers.find_histograms(campaign, leading),
        "sensitivities": rank_sensitivities(campaign.result.sensitivities),
        "elasticities": drivers.find_elasticities(campaign),
        "fits": find_fits(campaign, failures),
        "all_points": find_points(campaign, failures, outputs, leading),
        "explorer": _explorer(campaign),
        "levels": [v for v in diagnostics.get("levels") or () if v["threshold"] is not None],
        "chains": {text: diagnostics[k] for k, text in _CHAIN_FIGURES.items() if k in diagnostics},
        "figures": {
            key: _format_figure(value, _is_probability(key))
            for key, value in diagnostics.items()
            if key not in (*_SHOWN_ELSEWHERE, *_CHAIN_FIGURES) and value not in (None, [], {})
        },
        "activity": find_activity(campaign),
        "faults": find_faults(campaign),
        "error_places": find_error_places(campaign),
        "provenance": Provenance.of(campaign.snapshot.tables.attributes),
    }


def _is_probability(key: str) -> bool:
    return key.endswith(_PROBABILITIES) and not key.startswith("cov_")


def _explorer(campaign: Campaign) -> str:
    """Return the model whose subset levels the diagnostics hold."""
    steps = campaign.snapshot.history.steps
    exploring = (step["model"] for name, step in steps.items() if name.startswith("explore"))
    return next(filter(None, exploring), "hf")


def _guide_line_breaks(text: object) -> Markup:
    """Escape text, and mark where a browser may break its lines.

    Left alone, it would break inside 1e-04, before a per cent sign, and anywhere in a long_name.
    """
    safe = re.sub(r"\w{16,}", lambda name: name[0].replace("_", "_<wbr>"), str(escape(text)))
    return Markup(re.sub(r"[-+]?[\d.]+(e[-+]\d+| %)", r'<span class="whole">\g<0></span>', safe))


def _format_span(values: Floats) -> str:
    form = partial(formats.format_number, digits=formats.INPUT_DIGITS)
    return formats.format_interval((values.min(), values.max()), form)


def _format_figure(value: Any, probability: bool = False) -> str:
    form = partial(_format_figure, probability=probability)
    match value:
        case dict():
            return ", ".join(f"{key}: {form(item)}" for key, item in value.items())
        case list():
            return ", ".join(map(form, value))
        case float() if probability:
            return formats.format_probability(value)
        case float():
            return formats.format_number(value, 3 if abs(value) < 1 else formats.DIGITS)
        case int():
            return f"{value:,}"
    return "unknown" if value is None else str(value)
