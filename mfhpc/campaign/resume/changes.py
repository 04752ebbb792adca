"""Says what differs between two descriptions of a study, in the words of the study file."""

import json
import os
from collections.abc import Iterator
from typing import Any

from mfhpc.limit_state import Limit
from mfhpc.methods import find_method
from mfhpc.study import format_1
from mfhpc.study.description import describe
from mfhpc.study.inputs.entries import LABELS
from mfhpc.study.study import Study

Table = dict[str, Any]
# Keys that say how a model is run, or what its runs mean, but not what it computes.
_HOW_RUN = ("timeout", "retries", "give_up_after", "keep", "on_error", "gpus", "memory")
_MEANING = ("cost", "fails_when")
_MOST_NAMES = 5


def describe_like(study: Study, attributes: Table) -> Table:
    """Describe the study, with the digests of the format that a campaign is stored in."""
    old = attributes["format_version"] == 1
    return format_1.describe_as_format_1(study) if old else describe(study)


def study_changes(study: Study, before: Table, now: Table) -> Iterator[str]:
    """Yield the changes that make it another question, for which the runs were not chosen."""
    yield from _differences(before["seed"], now["seed"], "seed")
    for name in before["inputs"] | now["inputs"]:
        if _distribution(before, name) != _distribution(now, name):
            yield from _input_changes(name, before, now)
    if (
        before["inputs"].keys() == now["inputs"].keys()
        and before["input_order"] != now["input_order"]
    ):
        yield "the order of the inputs has changed"
    yield from _correlation_changes(before, now)
    if _sources(study, before) != _sources(study, now):
        yield from _differences(before.get("reuse") or None, now["reuse"] or None, "reuse")
    if find_method(study.method).aims:  # a sweep adds to the space in which the runs lie
        sweeps = (described.get("questions", {}).get("sweep") for described in (before, now))
        yield from _differences(next(sweeps), next(sweeps), "questions.sweep")
    if before["method"]["name"] != now["method"]["name"]:
        yield from _differences(before["method"]["name"], now["method"]["name"], "method.name")
    else:
        options = _comparable(now["method"], before["method"], study.options.model_fields_set)
        yield from _differences(before["method"], options, "method")
    for name in sorted(before["models"].keys() ^ now["models"].keys()):
        yield f"models.{name} was {'added' if name in now['models'] else 'removed'}"


def meaning_changes(name: str, before: Table, now: Table) -> Iterator[str]:
    """Yield the changes in one model's cost, its limits, and which outputs it has."""

    def meaning(model: Table) -> Table:
        limits = {
            output: {key: keys.get(key) for key in Limit.model_fields}
            for output, keys in model["outputs"].items()
        }
        return {**{key: model[key] for key in _MEANING}, "outputs": limits}

    yield from _differences(meaning(before), meaning(now), f"models.{name}")
    if before["outputs"].keys() == now["outputs"].keys() and [*before["outputs"]] != [
        *now["outputs"]
    ]:
        yield f"the order of models.{name}.outputs has changed"


def model_changes(study: Study, name: str, before: Table, now: Table) -> Iterator[str]:
    """Yield the changes that may alter what one model computes."""
    key, model = f"models.{name}", study.models[name]
    for file, digest in before["files"].items():  # any that is new was made by the runs
        if now["files"].get(file) != digest:
            fate = "has changed" if file in now["files"] else "is no longer used"
            yield f"{key}: the file {file} {fate}"
    for role, uses in before.get("uses", {}).items():
        new = now.get("uses", {}).get(role, uses)
        if new != uses and before[role] == now[role]:
            names = [used for used in uses | new if used and uses.get(used) != new.get(used)]
            what = ", ".join(f"`{used}`" for used in names[:_MOST_NAMES])
            yield f"{key}.{role}: {now[role]} has changed" + (
                f", in its use of {what}" if what else ""
            )
    apart = {"files", "uses", "outputs", *_HOW_RUN, *_MEANING}
    old = {k: v for k, v in before.items() if k not in apart}
    new = _comparable(now, old, model.as_typed.keys() - apart)
    yield from _differences(old, new, key)
    for output in before["outputs"].keys() & now["outputs"].keys():
        old = {k: v for k, v in before["outputs"][output].items() if k not in Limit.model_fields}
        new = _comparable(now["outputs"][output], old, model.outputs[output].model_fields_set)
        yield from _differences(
            old, new, f"{key}.output" if output == "response" else f"{key}.outputs.{output}"
        )


def _sources(study: Study, described: Table) -> set[str]:
    """Return the real paths of the sources to reuse, however they are spelled or ordered."""
    paths = (study.directory / os.path.expanduser(source) for source in described.get("reuse", []))
    return set(map(os.path.realpath, paths))


def _comparable(now: Table, before: Table, typed: Any) -> Table:
    """Return `now` with only the keys that are on record or were typed.

    Any other key came with a later release, and is no change.
    """
    return {key: now.get(key) for key in (*before, *sorted(typed))}


def _distribution(study: Table, name: str) -> Any:
    """Return what identifies an input's distribution.

    A fitted one is known by its data, since its parameters may round differently on another
    machine.
    """
    table, fit = study["inputs"].get(name), study.get("fits", {}).get(name)
    return (fit["digest"], table.get("size")) if fit else table


def _correlation_changes(before: Table, now: Table) -> Iterator[str]:
    """Yield the changes in the correlation.

    The typed coefficients are compared, since converted ones may round differently on another
    machine.
    """
    old, new = (d.get("correlation_as_typed") for d in (before, now))
    if (old is None or new is None) and before["correlation"] == now["correlation"]:
        return
    if old is None and new is None:
        old, new = before["correlation"] or None, now["correlation"] or None
    else:
        old = old or {"kind": "normal", "pairs": before["correlation"]}
        new = new or {"kind": "normal", "pairs": now["correlation"]}
    yield from _differences(old, new, "correlation")


def _without_labels(typed: Any) -> Any:
    return {k: v for k, v in typed.items() if k not in LABELS} if isinstance(typed, dict) else typed


def _input_changes(name: str, before: Table, now: Table) -> Iterator[str]:
    """Yield how one input has changed, as it was typed if that is on record."""
    key, (old, new) = f"inputs.{name}", (d["inputs"].get(name) for d in (before, now))
    was, typed = (_without_labels(d.get("inputs_as_typed", {}).get(name)) for d in (before, now))
    if old is None or new is None:
        yield from _differences(old, new, key)
    elif was is not None and typed is not None and was != typed:
        yield from _differences(was, typed, key)
    elif fit := now.get("fits", {}).get(name):
        yield f"{key}: the data in {fit['file']} have changed"
    elif typed is not None:
        yield f"{key} has changed: it was {_typed(old)}, and is now {_typed(typed)}"
    elif old | {"digest": None} == new | {"digest": None}:
        yield f"{key}: the data or the code of its distribution has changed"
    else:
        yield from _differences(old | {"digest": None}, new | {"digest": None}, key)


def _differences(before: Any, now: Any, key: str) -> Iterator[str]:
    """Yield a phrase for each value that differs, at any depth below `key`."""
    if isinstance(before, dict) and isinstance(now, dict):
        for name in before | now:
            # A lone output's keys are written straight into the model's table.
            inner = key.removesuffix(".outputs") if name == "response" else f"{key}.{name}"
            yield from _differences(before.get(name), now.get(name), inner)
    elif before != now:
        if before is None or now is None:
            yield f"{key} was {'added' if before is None else 'removed'}"
        else:
            yield f"{key} was {_typed(before)} and is now {_typed(now)}"


def _typed(value: Any) -> str:
    """Format a value as a study file has it."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_typed(item)}" for key, item in value.items()) + " }"
    if isinstance(value, str):
        return repr(value)
    return json.dumps(value, ensure_ascii=False).removesuffix(".0")
