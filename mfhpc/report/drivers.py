"""The inputs that drive failure, and the likeliest failure points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.campaign.stored import Campaign
from mfhpc.errors import StudyError
from mfhpc.report.reading import run_names, take, thin
from mfhpc.report.weights import displacement, failure_weights
from mfhpc.study.inputs import Inputs
from mfhpc.study.laws.parsing import parse_marginal
from mfhpc.study.marginal import Marginal

LEAST_FAILURES = 10
_PLAIN_METHODS = ("mc", "bayes", "mfmc", "mf-bayes", "mf-log-bayes")  # sample the inputs' law
_MOST_SHOWN = 8
_MOST_POINTS = 5
_MOST_ROWS = 20_000
_MOST_VALUES = 4_000_000


@dataclass(frozen=True)
class Driver:
    name: str
    share: float
    side: str  # on which it leads to failure
    values: Floats  # at the failures
    law: Marginal | None


@dataclass(frozen=True)
class Drivers:
    leading: list[Driver]
    weights: Floats  # of the failures
    weighted: bool
    standing_out: int  # how many rise above the noise

    @property
    def effective(self) -> float:
        return float(1 / (self.weights @ self.weights))


@dataclass(frozen=True)
class Points:
    runs: list[str]
    distances: Floats
    responses: Floats
    inputs: dict[str, Floats]


def failed_rows(campaign: Campaign) -> Ints:
    """Of hf. A run that ended in an error has no g, and is not among them."""
    return np.flatnonzero(campaign.snapshot.column("hf", "g") <= 0)


def rebuild_law(table: dict[str, Any]) -> Marginal | None:
    """None for a distribution of the user's own, and for an input that depends on others."""
    if "digest" in table:
        return None
    try:
        law = parse_marginal({key: value for key, value in table.items() if key != "size"})
    except StudyError:
        return None
    return None if "expression" in table else law


def _normal_scores(study: dict[str, Any]) -> Inputs:
    """Maps u to each random input's own standard normal, which is correlated as the input is."""
    normal = {"distribution": "normal", "mean": 0, "std": 1}
    tables = {name: study["inputs"][name] for name in study["input_order"]}
    random = {n: t for n, t in tables.items() if t.get("distribution", "constant") != "constant"}
    scores = {name: {**normal, "size": table.get("size")} for name, table in random.items()}
    return Inputs(scores, study["correlation"])


def find_drivers(campaign: Campaign, failures: Ints) -> Drivers | None:
    if len(failures) < LEAST_FAILURES:
        return None
    snapshot, study, scores = campaign.snapshot, campaign.study, _normal_scores(campaign.study)
    most = min(_MOST_ROWS, _MOST_VALUES // scores.dim)
    failures = thin(failures, most)
    u, weights = take(snapshot, "hf", "u", failures), np.full(len(failures), 1 / len(failures))
    if weighted := study["method"]["name"] not in _PLAIN_METHODS:
        g = snapshot.column("hf", "g")
        runs = thin(np.flatnonzero(~np.isnan(g)), most)
        weights = failure_weights(u, take(snapshot, "hf", "u", runs), g[runs])
    z, x = scores.to_physical(u), take(snapshot, "hf", "x", failures)
    moved, leading = displacement(z, weights), []
    for i in np.argsort(-moved)[: min(_MOST_SHOWN, np.count_nonzero(moved))]:
        name, mean = scores.names[i], weights @ z[:, i]
        values = x[:, snapshot.tables.attributes["input_names"].index(name)]
        law = rebuild_law(study["inputs"][name.partition("[")[0]])
        if law and not np.allclose(law.from_normal(z[:, i]), values, rtol=1e-6, atol=0):
            law = None  # the user's own, under a name that SciPy also has
        side = "either tail" if mean**2 < moved[i] / 2 else "high" if mean > 0 else "low"
        leading.append(Driver(name, float(moved[i] / moved.sum()), side, values, law))
    return Drivers(leading, weights, weighted, int(np.count_nonzero(moved)))


def find_points(campaign: Campaign, failures: Ints, drivers: Drivers | None) -> Points | None:
    """The failures nearest to the origin of standard normal space."""
    if not len(failures):
        return None
    snapshot = campaign.snapshot
    chunks = (snapshot.column("hf", "u", *ends) for ends in snapshot.slices("hf"))
    distances = np.concatenate([np.linalg.norm(u, axis=1) for u in chunks])[failures]
    first = np.unique(distances, return_index=True)[1][:_MOST_POINTS]  # a repeat is no new point
    rows = failures[first]
    names = snapshot.tables.attributes["input_names"]
    x = dict(zip(names, take(snapshot, "hf", "x", rows).T, strict=True))
    shown = [driver.name for driver in drivers.leading] if drivers else []
    if len(names) <= 2 * _MOST_SHOWN:
        shown += names
    elif not shown:
        scores = _normal_scores(campaign.study)
        z = scores.to_physical(take(snapshot, "hf", "u", rows))
        shown = [scores.names[i] for i in np.argsort(-np.abs(z[0]))[:_MOST_SHOWN]]
    return Points(
        run_names(snapshot, "hf", rows),
        distances[first],
        take(snapshot, "hf", "response", rows),
        {name: x[name] for name in shown},
    )
