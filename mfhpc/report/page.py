"""The report: one HTML file that needs nothing else."""

import math
import re
import time
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

from mfhpc import wording
from mfhpc.campaign.stored import Campaign
from mfhpc.report import plots, recipe
from mfhpc.report.accounts import find_accounts, find_history
from mfhpc.report.activity import find_activity
from mfhpc.report.drivers import LEAST_FAILURES, failed_rows, find_drivers, find_points
from mfhpc.report.faults import find_faults
from mfhpc.report.fits import find_fits
from mfhpc.report.pairs import find_pairs
from mfhpc.report.svg import model_colours
from mfhpc.store import durable
from mfhpc.text import format_duration

_FILE = "report.html"
_SHOWN_ELSEWHERE = ("summary", "variance_share", "levels", "kappa")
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
        "amount": wording.format_amount,
        "probability": wording.format_probability,
        "duration": lambda seconds: format_duration(seconds) if seconds else "none",
        "figure": _format_figure,
        "percent": _format_percent,
        "unbroken": _keep_numbers_whole,
        "utc": lambda when: time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(when)),
    }
    environment.tests["finite"] = math.isfinite
    return environment.get_template("page.html").render(_gather(campaign))


def _gather(campaign: Campaign) -> dict[str, Any]:
    study, diagnostics = campaign.study, campaign.result.diagnostics
    failures = failed_rows(campaign)
    drivers = find_drivers(campaign, failures)
    shares = diagnostics.get("variance_share") or {}
    known = campaign.result.probability > 0 and None not in shares.values()
    return {
        "wording": wording,
        "plots": plots,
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
        "least_failures": LEAST_FAILURES,
        "drivers": drivers,
        "fits": find_fits(campaign, failures),
        "points": find_points(campaign, failures, drivers),
        "levels": [v for v in diagnostics.get("levels") or () if v["threshold"] is not None],
        "chains": {text: diagnostics[k] for k, text in _CHAIN_FIGURES.items() if k in diagnostics},
        "figures": {
            key: value
            for key, value in diagnostics.items()
            if key not in (*_SHOWN_ELSEWHERE, *_CHAIN_FIGURES) and value not in (None, [], {})
        },
        "activity": find_activity(campaign),
        "faults": find_faults(campaign),
    }


def _keep_numbers_whole(text: str) -> Markup:
    """A browser would break a line inside 1e-04, or before a per cent sign."""
    safe = str(escape(text))
    return Markup(re.sub(r"[\d.]+(e-\d+| %)", r'<span class="whole">\g<0></span>', safe))


def _format_percent(share: float) -> str:
    if 0 < share < 0.005 or 0.995 <= share < 1:
        return "<1\u00a0%" if share < 0.5 else ">99\u00a0%"
    return f"{100 * share:.0f}\u00a0%"


def _format_figure(value: Any) -> str:
    match value:
        case dict():
            return ", ".join(f"{key}: {_format_figure(item)}" for key, item in value.items())
        case list():
            return ", ".join(map(_format_figure, value))
        case float():
            return f"{value:,.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.4g}"
        case int():
            return f"{value:,}"
    return "unknown" if value is None else str(value)
