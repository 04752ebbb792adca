"""Reads the runs of another campaign. That one is not written to, and may still be running."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.campaign.resume import changes
from mfhpc.campaign.reuse.source import FILE_TOLERANCE, Offer
from mfhpc.errors import StudyError
from mfhpc.store.provenance import Provenance
from mfhpc.store.store import Snapshot
from mfhpc.study.study import Study
from mfhpc.text import find_name

_TOLERANCE = 1e-6  # the same model gives the same outputs, but for round-off


def read_campaign(study: Study, folder: Path) -> Iterator[Offer]:
    """Yield a campaign's runs for each model of the study that has any there.

    A model is matched by what it computes, or else by its name.
    """
    snapshot = Snapshot(folder)
    attributes = snapshot.tables.attributes
    before, now = attributes["study"], changes.describe_like(study, attributes)
    provenance = Provenance.of(attributes)
    columns = _columns(study, attributes["input_names"])
    models = {name: keys for name, keys in before["models"].items() if snapshot.count(name)}
    differences = {
        (old, new): list(changes.model_changes(study, new, keys, now["models"][new]))
        for old, keys in models.items()
        for new in study.models
    }
    same = [pair for pair, found in differences.items() if not found]
    for new, model in study.models.items():
        alike = [old for old, other in same if other == new]
        moved = any(old == new for old, _ in same)  # that name's runs are another model's now
        old = new if new in alike or not alike else alike[0]
        if old not in models or (moved and not alike):
            continue
        outputs = _outputs(list(model.outputs), list(models[old]["outputs"]))
        if outputs is None:
            if new == "hf":
                had = ", ".join(models[old]["outputs"])
                raise StudyError(
                    f"its runs of {old} do not have all of hf's outputs, only {had}. "
                    "Take that source out."
                )
            continue
        why = "; ".join(differences[old, new])
        if attributes["input_names"] != study.inputs.names or [*model.outputs] != [
            *models[old]["outputs"]
        ]:
            why = why or "its inputs or outputs are others"
        if provenance.accepted or attributes["format_version"] == 1:
            why = why or "the model may have changed unseen"
        # What it had copied in may have failed its check there, or have passed a loose one.
        copied = {
            step: f"it took them from {part['source']}"
            for step, part in enumerate(provenance.reused)
            if part["model"] == old and part["check"]
        }
        steps = snapshot.column(old, "step")
        read = functools.partial(_parts, study, snapshot, old, columns, outputs)
        yield Offer(new, read(~np.isin(steps, list(copied))), why, _TOLERANCE)
        for step, origin in copied.items():
            yield Offer(new, read(steps == step), origin, FILE_TOLERANCE)


def _columns(study: Study, names: list[str]) -> list[int | None]:
    """Return each input's column in the source, or None for a new input that is not random."""
    places = {name: place for place, name in enumerate(names)}
    columns = [
        places.get(name if name in places else find_name(name, names) or "")
        for name in study.inputs.names
    ]
    for name, column in zip(study.inputs.names, columns, strict=True):
        if column is None and study.inputs.marginals[name].random:
            raise StudyError(f"its runs have no value of the input {name}. Take that source out.")
    return columns


def _outputs(wanted: list[str], given: list[str]) -> list[int] | None:
    """Return the source's column of each wanted output, or None if any is missing."""
    if len(wanted) == 1 and "response" in (*wanted, *given) and wanted[0] not in given:
        return [0]
    found = [find_name(name, given) for name in wanted]
    return None if None in found else [given.index(name) for name in found if name]


def _parts(
    study: Study,
    snapshot: Snapshot,
    model: str,
    columns: list[Any],
    outputs: list[int],
    wanted: Bools,
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the inputs and outputs of the wanted rows, one stored chunk at a time."""
    several = len(snapshot.tables.attributes["study"]["models"][model]["outputs"]) > 1
    known = [i for i, column in enumerate(columns) if column is not None]
    medians = study.inputs.to_physical(np.zeros((1, study.inputs.dim)))
    medians[:, [bool(distribution.parents) for distribution in study.inputs.marginals.values()]] = (
        np.nan
    )
    for ends in snapshot.slices(model):
        stored = snapshot.column(model, "x", *ends)
        x = medians.repeat(len(stored), axis=0)
        x[:, known] = stored[:, [columns[i] for i in known]]
        study.inputs.fill_derived(x)
        values = snapshot.column(model, "outputs" if several else "response", *ends)
        values = values.reshape(len(x), -1)[:, outputs]
        values[snapshot.column(model, "status", *ends) != 0] = np.nan
        rows = wanted[slice(*ends)]
        yield x[rows], values[rows]
