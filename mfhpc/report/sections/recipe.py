"""Describes the stored study in words, for someone who wants to run it again."""

import json
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mfhpc.errors import StudyError
from mfhpc.limit_state import LimitState
from mfhpc.store.provenance import Reused
from mfhpc.study.distributions.marginal import Marginal
from mfhpc.study.distributions.parsing import parse_marginal
from mfhpc.study.inputs.entries import LABELS
from mfhpc.wording.formats import INPUT_DIGITS, PLAIN_BELOW, count, format_number, format_typed
from mfhpc.wording.tables import with_unit

MOST_ENTRIES = 200


class Input(NamedTuple):
    """An input's name with its unit, and the lines that describe it."""

    name: str
    lines: list[str]


def rebuild_distribution(table: dict[str, Any]) -> Marginal | None:
    """Return the distribution of a stored input.

    Return None for a distribution of the user's own, and for an input that depends on others.
    """
    if "digest" in table:
        return None
    try:
        distribution = parse_marginal({key: value for key, value in table.items() if key != "size"})
    except StudyError:
        return None
    return None if "expression" in table else distribution


def describe_inputs(study: dict[str, Any]) -> list[Input]:
    """Describe each input as it was typed, with its median and 90 % range.

    A distribution that was given as an object, or in store format 1, has SciPy's keys.
    """
    inputs = []
    for name in study["input_order"][:MOST_ENTRIES]:
        typed = study.get("inputs_as_typed", {}).get(name, study["inputs"][name])
        if isinstance(typed, dict):
            lines = [describe_keys({k: v for k, v in typed.items() if k not in LABELS})]
        else:
            lines = [_as_typed(typed)]
        if (
            distribution := rebuild_distribution(study["inputs"][name])
        ) and not distribution.constant:
            quantiles = distribution.from_normal(special.ndtri([0.05, 0.5, 0.95]))
            low, median, high = (format_number(q, INPUT_DIGITS) for q in quantiles)
            lines.append(f"median {median}; 90 % within {low} to {high}")
        if description := study.get("descriptions", {}).get(name):
            lines.append(description)
        inputs.append(Input(with_unit(name, study.get("units", {})), lines))
    return inputs


def describe_reused(part: Reused) -> str:
    text = f"{count(part['rows'], 'run')} of {part['model']}."
    if part["why_check"]:
        text += f" Not known to be of the same model ({part['why_check']}), so"
        text += f" {len(part['check'])} had to be repeated as a check."
    if left_out := "; ".join(f"{n:,} {why}" for why, n in part["left_out"].items()):
        text += f" Left out: {left_out}."
    return text


def describe_keys(keys: dict[str, Any]) -> str:
    """Write the keys as in a study file, without those that are not set."""
    given = {key: value for key, value in keys.items() if value not in (None, [], {})}
    return ", ".join(f"{key} = {_as_typed(value)}" for key, value in given.items())


def _as_typed(value: Any) -> str:
    """Write a value as in a study file, with an exponent if that shortens a large number.

    The store has 2.1e11 as 210000000000.0, whose zeros nobody can count.
    """
    match value:
        case dict():
            return f"{{ {describe_keys(value)} }}"
        case list():
            return f"[{', '.join(map(_as_typed, value))}]"
        case float() if abs(value) >= PLAIN_BELOW:
            return min(repr(value), np.format_float_scientific(value, trim="-"), key=len)
    return json.dumps(value, ensure_ascii=False)


def describe_model(keys: dict[str, Any]) -> dict[str, str]:
    own = {key: value for key, value in keys.items() if key not in ("outputs", "files")}
    outputs = {f"output {name}": describe_keys(output) for name, output in keys["outputs"].items()}
    files = list(keys["files"].items())[:MOST_ENTRIES]
    return {
        "keys": describe_keys(own),
        **{name: text for name, text in outputs.items() if text},
        "fails when": describe_failure(keys),
        **{f"file {name}": f"SHA-256 {digest}" for name, digest in files},
    }


def limits_of(output: dict[str, Any]) -> list[float]:
    """Return an output's limits, or [0] if it has none."""
    return [output[key] for key in ("fails_above", "fails_below") if output[key] is not None] or [0]


def describe_limit(output: dict[str, Any]) -> str:
    sides = (output["fails_above"], "more"), (output["fails_below"], "less")
    return " or else ".join(f"{format_typed(x)} or {word}" for x, word in sides if x is not None)


def describe_failure(keys: dict[str, Any]) -> str:
    """Say when a model counts as failed."""
    clauses = [
        f"{'the response' if name == 'response' else name} is {describe_limit(output)}"
        for name, output in keys["outputs"].items()
        if describe_limit(output)
    ]
    joint = ", or " if LimitState.from_description(keys).in_series else ", and "
    return joint.join(clauses) or "the response is 0 or less"
