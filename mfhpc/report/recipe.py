"""The stored study in words, for someone who wants to run it again."""

import json
from typing import Any, NamedTuple

import numpy as np

from mfhpc.report.drivers import rebuild_law

MOST_ENTRIES = 200


class Input(NamedTuple):
    name: str
    law: str
    quantiles: list[float]  # at 5, 50 and 95 %, where they are known


def describe_inputs(study: dict[str, Any]) -> list[Input]:
    inputs = []
    for name in study["input_order"][:MOST_ENTRIES]:
        keys = dict(study["inputs"][name])
        law = rebuild_law(keys)
        family, size = keys.pop("distribution", "derived"), keys.pop("size", None)
        z = np.array([-1.6448536, 0, 1.6448536])
        quantiles = law.from_normal(z).tolist() if law and not law.constant else []
        label = f"{name} ({size:,} of them)" if size else name
        notes = [study.get(key, {}).get(name) for key in ("units", "descriptions")]
        inputs.append(
            Input(
                label,
                "; ".join([f"{family}: {describe_keys(keys)}", *filter(None, notes)]),
                quantiles,
            )
        )
    return inputs


def describe_keys(keys: dict[str, Any]) -> str:
    """As in a study file, without those that are not set."""
    given = {key: value for key, value in keys.items() if value not in (None, [], {})}
    return ", ".join(f"{key} = {json.dumps(v, ensure_ascii=False)}" for key, v in given.items())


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


def _describe_limit(output: dict[str, Any]) -> str:
    sides = (output["fails_above"], "more"), (output["fails_below"], "less")
    return " or else ".join(f"{limit:.10g} or {word}" for limit, word in sides if limit is not None)


def describe_failure(keys: dict[str, Any]) -> str:
    """When a model counts as failed."""
    clauses = [
        f"{'the response' if name == 'response' else name} is {_describe_limit(output)}"
        for name, output in keys["outputs"].items()
        if _describe_limit(output)
    ]
    joint = ", or " if keys["fails_when"] == "any" else ", and "
    return joint.join(clauses) or "the response is 0 or less"
