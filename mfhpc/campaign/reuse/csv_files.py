"""Reads runs from a CSV file, which has a column for each random input and for each output."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mfhpc.campaign.reuse.source import FILE_TOLERANCE, Offer
from mfhpc.errors import StudyError
from mfhpc.study.spreadsheet import Spreadsheet
from mfhpc.study.study import Study
from mfhpc.text import find_name, suggest

_ENDED_WELL = {"ok", "0", "success", "successful", "succeeded", "converged", "done", "complete"}
_ENDED_WELL |= {"completed", "finished"}
_MOST_WORDS = 3


def read_csv(study: Study, file: Path) -> Iterator[Offer]:
    """Yield the file's runs for each model of the study that has any there."""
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
    statuses = np.char.lower(_words(sheet, "status", "ok", inputs.names))
    ended_well = np.isin(statuses, list(_ENDED_WELL))
    names = {given: find_name(given, study.models) for given in np.unique(models).tolist()}
    if not any(names.values()):
        given = next(iter(names))
        raise StudyError(
            f"has no run of this study's models, only of '{given}'. {suggest(given, study.models)}"
        )
    strangers = models[np.isin(models, [given for given in names if not names[given]])]
    left_out = _reasons("are of '{}', which is no model of this study", strangers)
    for name, model in study.models.items():
        if (rows := np.isin(models, [given for given in names if names[given] == name])).any():
            lone = ["response"] if len(model.outputs) == 1 else []
            columns = [sheet.require(o, [f"output.{o}", o, *lone]) for o in model.outputs]
            values = np.column_stack([sheet.numbers(c, may_be_empty=True)[rows] for c in columns])
            kept = ended_well[rows] | np.isnan(values).any(axis=1)  # those are counted as errors
            left_out += _reasons("have the status '{}' in place of 'ok'", statuses[rows][~kept])
            parts = [(x[rows][kept], values[kept])]
            yield Offer(name, parts, "they come from a file", FILE_TOLERANCE, left_out)
            left_out = Counter()


def _reasons(wording: str, words: np.ndarray) -> Counter[str]:
    """Count the rows that are left out, by `wording` filled in with each row's word.

    A free text may differ in every row, so only the commonest are named.
    """
    named = dict(Counter(words.tolist()).most_common(_MOST_WORDS))
    return Counter(wording.format(word if word in named else "...") for word in words.tolist())


def _words(sheet: Spreadsheet, name: str, default: str, inputs: list[str]) -> np.ndarray:
    """Return an optional column of text, or `default` where it is empty, missing or an input's."""
    column = sheet.find(name)
    if column is None or (find_name(name, inputs) and sheet.find(f"input.{name}") is None):
        return np.full(len(sheet), default)
    return np.array([text or default for text in sheet.texts(column)])
