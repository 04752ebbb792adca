"""Finds the values of each output of hf, and the likeliest failures of each mode."""

from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.campaign.stored import Campaign
from mfhpc.limit_state import Limit, LimitState
from mfhpc.report.chunks import run_names, take, trusted

_MOST_POINTS = 3  # for each mode: more would not fit on a phone
_MOST_MODES = 8
_MOST_INPUTS = 16


class OutputValues(NamedTuple):
    """One output of hf: its limit, its value in each run, and where it is past the limit."""

    name: str
    limit: Limit
    values: Floats  # in every row of hf
    failed: Bools  # whether it is past its limit there


class LikeliestFailures(NamedTuple):
    """The failed runs of one mode that are nearest to the origin of standard normal space."""

    mode: str  # empty if there is only one
    rows: Ints
    runs: list[str]
    distances: Floats
    inputs: dict[str, Floats]


def own_rows(campaign: Campaign) -> Ints:
    """Return the rows of hf that have a result and, in a sweep, the study's own constant."""
    snapshot, study = campaign.snapshot, campaign.study
    rows = np.flatnonzero((snapshot.column("hf", "status") == 0) & trusted(snapshot, "hf"))
    if not (sweep := study.get("questions", {}).get("sweep")):
        return rows
    column = snapshot.tables.attributes["input_names"].index(sweep["input"])
    values = np.array([study["inputs"][sweep["input"]]["value"], *sweep["values"]])
    given = take(snapshot, "hf", "x", rows)[:, [column]]
    return rows[np.abs(given - values).argmin(axis=1) == 0]


def failed_rows(campaign: Campaign, rows: Ints) -> Ints:
    return rows[campaign.snapshot.column("hf", "g")[rows] <= 0]


def find_outputs(campaign: Campaign) -> list[OutputValues]:
    tables, outputs = campaign.study["models"]["hf"]["outputs"], []
    values = campaign.snapshot.column("hf", "outputs" if len(tables) > 1 else "response")
    for (name, keys), column in zip(tables.items(), values.reshape(-1, len(tables)).T, strict=True):
        limit = Limit.parse({key: keys[key] for key in Limit.model_fields})
        failed = np.zeros(len(column), bool)
        if limit.given or len(tables) == 1:
            failed = LimitState({name: limit})(column[:, None]) <= 0
        outputs.append(OutputValues(name, limit, column, failed))
    return outputs


def find_points(
    campaign: Campaign, failures: Ints, outputs: list[OutputValues], leading: list[str]
) -> list[LikeliestFailures]:
    """Return the failures of each mode that are nearest to the origin of standard normal space.

    Of many inputs, only `leading` ones are given.
    """
    if not len(failures):
        return []
    snapshot, study = campaign.snapshot, campaign.study
    end = -1 if study.get("questions", {}).get("sweep") else None  # that column picks the value
    chunks = (snapshot.column("hf", "u", *ends)[:, :end] for ends in snapshot.slices("hf"))
    distances = np.concatenate([np.linalg.norm(u, axis=1) for u in chunks])
    modes = {o.name: failures[o.failed[failures]] for o in outputs if o.limit.given}
    if len(modes) < 2 or not LimitState.from_description(study["models"]["hf"]).in_series:
        modes = {"": failures}
    names, found = snapshot.tables.attributes["input_names"], list[LikeliestFailures]()
    shown = names if len(names) <= _MOST_INPUTS else leading[:_MOST_INPUTS]
    for mode in sorted(modes, key=lambda mode: distances[modes[mode]].min(initial=np.inf)):
        # A repeat is no new point.
        rows = modes[mode][np.unique(distances[modes[mode]], return_index=True)[1][:_MOST_POINTS]]
        if len(rows) and len(found) < _MOST_MODES:
            x = dict(zip(names, take(snapshot, "hf", "x", rows).T, strict=True))
            runs = run_names(snapshot, "hf", rows)
            found.append(
                LikeliestFailures(mode, rows, runs, distances[rows], {n: x[n] for n in shown})
            )
    return found
