"""Finds where in the input space a model's runs end in an error."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from mfhpc.arrays import Floats
from mfhpc.campaign.stored import Campaign
from mfhpc.report.chunks import reused, take, thin

_MOST_ROWS = 1000  # of each kind
_MOST_VALUES = 500_000
_MOST_TELLING = 4
_FALSE_ALARMS = 0.01  # the chance of naming any input when errors strike at random


class Contrast(NamedTuple):
    """One input's values in the runs that ended in an error, and in the others."""

    name: str
    at_errors: Floats
    elsewhere: Floats
    telling: bool  # whether the two differ by more than chance


class ErrorPlace(NamedTuple):
    """The inputs that best tell a model's errors from its other runs."""

    model: str
    inputs: list[Contrast]  # the most telling first


def find_error_places(campaign: Campaign) -> list[ErrorPlace]:
    """Locate the errors of each model that has both errors and results."""
    snapshot, places = campaign.snapshot, []
    names = snapshot.tables.attributes["input_names"]
    most = min(_MOST_ROWS, _MOST_VALUES // len(names))
    for model in campaign.study["models"]:
        error = snapshot.column(model, "status") != 0
        # Reused runs have had their errors taken out, so they are no fair comparison.
        fine = ~error & ~reused(snapshot, model)
        if not (error.any() and fine.any()):
            continue
        bad, good = (
            take(snapshot, model, "x", thin(np.flatnonzero(r), most)) for r in (error, fine)
        )
        varied = np.flatnonzero(np.ptp(np.vstack([bad, good]), axis=0) > 0)
        distances = np.array([_kolmogorov_distance(bad[:, j], good[:, j]) for j in varied])
        by_chance = stats.kstwobign.isf(_FALSE_ALARMS / max(len(varied), 1))
        by_chance *= np.sqrt(1 / len(bad) + 1 / len(good))
        order = np.argsort(-distances, kind="stable")[:_MOST_TELLING]
        contrasts = [
            Contrast(names[j], bad[:, j], good[:, j], bool(distance > by_chance))
            for j, distance in zip(varied[order], distances[order], strict=True)
        ]
        if contrasts:
            places.append(ErrorPlace(model, contrasts))
    return places


def _kolmogorov_distance(first: Floats, second: Floats) -> float:
    both = np.r_[first, second]
    one, other = (np.searchsorted(np.sort(x), both, "right") / len(x) for x in (first, second))
    return float(np.abs(one - other).max())
