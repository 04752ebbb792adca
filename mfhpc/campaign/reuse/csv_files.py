"""Runs in a CSV file: a column for each random input and for each output."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mfhpc.campaign.reuse.source import Offer
from mfhpc.errors import StudyError
from mfhpc.study.spreadsheet import Spreadsheet
from mfhpc.study.study import Study
from mfhpc.text import find_name, suggest

# A file's inputs may be rounded, which moves the outputs too. A wrong unit moves them far more.
_TOLERANCE = 0.1


def read_csv(study: Study, file: Path) -> Iterator[Offer]:
    inputs, random = study.inputs, study.inputs.random
    outputs = [name for model in study.models.values() for name in model.outputs]
    sheet = Spreadsheet(file, [*random, *outputs, "response"])
    x = inputs.to_physical(np.zeros((1, inputs.dim))).repeat(len(sheet), axis=0)
    for i, name in enumerate(inputs.names):
        # An export marks a name that one of its own columns has too.
        column = sheet.find(f"input.{name}", name)
        if column is not None or name in random:
            x[:, i] = sheet.numbers(sheet.require(name) if column is None else column)
        elif inputs.marginals[name].parents:
            x[:, i] = np.nan
    inputs.fill_derived(x)
    models = _words(sheet, "model", "hf", inputs.names)
    ended_well = np.isin(np.char.lower(_words(sheet, "status", "ok", inputs.names)), ("ok", "0"))
    names = {given: find_name(given, study.models) for given in np.unique(models).tolist()}
    if not any(names.values()):
        given = next(iter(names))
        raise StudyError(
            f"has no run of this study's models, only of '{given}'. {suggest(given, study.models)}"
        )
    for name, model in study.models.items():
        if (rows := np.isin(models, [given for given in names if names[given] == name])).any():
            lone = ["response"] if len(model.outputs) == 1 else []
            columns = [sheet.require(o, [f"output.{o}", o, *lone]) for o in model.outputs]
            values = np.column_stack([sheet.numbers(c, may_be_empty=True)[rows] for c in columns])
            values[~ended_well[rows]] = np.nan
            yield Offer(name, [(x[rows], values)], "they come from a file", _TOLERANCE)


def _words(sheet: Spreadsheet, name: str, default: str, inputs: list[str]) -> np.ndarray:
    """An optional column of text, unless it is an input's."""
    column = sheet.find(name)
    if column is None or (find_name(name, inputs) and sheet.find(f"input.{name}") is None):
        return np.full(len(sheet), default)
    return np.array([text or default for text in sheet.texts(column)])
