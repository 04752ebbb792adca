"""Runs that ended in an error, grouped by reason."""

import re
from dataclasses import dataclass

import numpy as np

from mfhpc.campaign.stored import Campaign
from mfhpc.report.chunks import run_names
from mfhpc.store import layout

_DECIMAL = re.compile(r"[+-]?\d*\.\d+([eEdD][+-]?\d+)?")


@dataclass
class Fault:
    """The runs of one model that ended in an error for the same reason."""

    model: str
    status: str
    reason: str  # as the example gave it
    example: str
    runs: int = 0


def find_faults(campaign: Campaign) -> list[Fault]:
    """Group the errors by reason, the commonest first.

    Messages that differ only in decimal numbers are one reason.
    """
    snapshot = campaign.snapshot
    faults: dict[tuple[str, str, str], Fault] = {}
    for model in campaign.study["models"]:
        status = snapshot.column(model, "status")
        if not len(rows := np.flatnonzero(status)):
            continue
        kinds = np.column_stack([status[rows], snapshot.column(model, "reason")[rows]])
        kinds, first, counts = np.unique(kinds, axis=0, return_index=True, return_counts=True)
        examples = run_names(snapshot, model, rows[first])
        for (code, number), example, count in zip(kinds, examples, counts, strict=True):
            name, reason = layout.STATUS_NAMES[code], snapshot.history.names["reason"][number]
            key = model, name, _DECIMAL.sub("", reason)
            faults.setdefault(key, Fault(model, name, reason, example)).runs += int(count)
    return sorted(faults.values(), key=lambda fault: -fault.runs)
