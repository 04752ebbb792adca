"""Fits the processes of a surrogate: a regression for each margin, and a classifier for each label.

Each margin has a regression of its own, because their minimum would have kinks and mix units.
A run is labelled if it gives no usable value: it ended in an error, or its value is censored and
says only "failed" or "safe".
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy import constants, special

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.surrogates.data import TrainingData
from mfhpc.surrogates.gaussian_process.classification import Classification, fit_classifier
from mfhpc.surrogates.gaussian_process.features import Covariates, Features
from mfhpc.surrogates.gaussian_process.labels import beyond_a_cliff, coded_values
from mfhpc.surrogates.gaussian_process.regression import Observations, Regression, fit_regression
from mfhpc.surrogates.gaussian_process.warps import is_stepped
from mfhpc.surrogates.protocol import FailureEvent, PriorKnowledge
from mfhpc.surrogates.settings import SurrogateSettings

_USUAL_INFLATION = 1.3  # A fitted process is about so many times too confident.

Kind = Literal["value", "safe", "failed", "error"]  # A later kind overrules an earlier one.


class Component(NamedTuple):
    """One process of a surrogate. Its event happens where the process is below `limit`."""

    kind: Kind
    margin: int
    rows: Ints  # of the data, that the process holds
    model: Regression | Classification | None  # None if the event always or never happens
    limit: float
    labelled: Ints  # the rows that have the label; for a value, those that have any label
    inflation: float = 1.0  # the factor on its standard deviation

    @classmethod
    def restore(cls, record: Any) -> Self:
        kind, margin, rows, model, *rest = record
        family = Regression if kind == "value" else Classification
        return cls(kind, margin, rows, model and family.restore(model), *rest)

    @property
    def has_boundary(self) -> bool:
        """Whether its event depends on the inputs."""
        return isinstance(self.model, Regression) or bool(self.model and self.model.prior)

    def is_failure_region(self, event: FailureEvent) -> bool:
        """Say whether it classifies a label that means failure, and that has a boundary."""
        fails = self.kind == "failed" or (self.kind == "error" and event.errors == "fail")
        return fails and self.has_boundary


@dataclass(frozen=True)
class Trainer:
    """Fits components to the data, starting from the `previous` ones."""

    prior: PriorKnowledge
    settings: SurrogateSettings
    data: TrainingData
    covariates: Covariates  # at every run
    previous: list[Component]
    known: int  # the number of runs that those were fitted to
    refit: bool

    def regression(self, margin: int, expected: Floats, seen: Floats) -> Component:
        """Fit one margin's values.

        The arrays have each run's distance from the limit as a z-score of the prediction that was
        made before the run: the `expected` distance, and the one that was `seen`.
        """
        data, g = self.data, self.data.margins[:, margin]
        runs = Observations(self.covariates, g, np.arange(len(g)) < data.earlier)
        before = self._before("value", margin)
        model = before.model if before and isinstance(before.model, Regression) else None
        is_surprised = bool(((expected > 2) & (seen <= 0))[self.known :].any())
        labelled = self._labelled(runs, before, look_again=self.refit or is_surprised)
        usable = ~(labelled | data.error | data.points.lacks(self.prior.lf_models))
        if usable.sum() < 3 or np.ptp(g[usable]) == 0:
            limit = math.inf if usable.any() and (g[usable] <= 0).mean() > 0.5 else -math.inf
            return Component("value", margin, np.empty(0, int), None, limit, labelled.nonzero()[0])
        most = self.settings.training_runs(runs.points.u.shape[1], len(g))
        misjudged = np.flatnonzero(np.sign(expected) * np.sign(seen) < 0)[-most // 3 :]
        order = training_order(usable, runs.earlier, misjudged)
        was_labelled = np.flatnonzero(labelled[: self.known])
        if self.refit or not (before and model and np.array_equal(before.labelled, was_labelled)):
            # A fit to many runs takes long, so it uses half, unless there are many length scales.
            for_scales = min(4 * model.features.width, most) if model else 0
            n = max(self.settings.least_training_runs, most // 2, for_scales)
            model = self._fit(runs.take(np.sort(order[:n])), model)
        rows = np.sort(order[:most])
        model = model.with_jump_located(runs.take(rows))
        limit = float(model.warp.forward(np.array([limit_of(g[usable])]))[0])
        inflation = measured_inflation(expected[usable], seen[usable])
        return Component("value", margin, rows, model, limit, labelled.nonzero()[0], inflation)

    def _labelled(self, runs: Observations, before: Component | None, look_again: bool) -> Bools:
        """Mark the runs whose value says only on which side of the limit they lie."""
        labelled = coded_values(runs.g)
        # The test for a cliff takes a fit, so it is made only when its result may have changed.
        if look_again or (before and not labelled[before.labelled].all()):
            rest = np.flatnonzero(~labelled & ~self.data.error)
            dropped = rest[beyond_a_cliff(runs.take(rest), self.settings)]
            jump = before and before.model and before.model.features.jump
            # A jump that has all those runs on one side is the same discontinuity, and is exact.
            if not jump or {-1, 1} <= set(jump.side(runs.points.u[dropped])[:, 0]):
                labelled[dropped] = True
        return labelled

    def _fit(self, runs: Observations, start: Regression | None) -> Regression:
        features = Features.choose(runs.points, runs.g, self.prior.directions, self.settings)
        same = start and np.array_equal(start.features.coordinates, features.coordinates)
        return fit_regression(runs, features, self.prior.variations, start if same else None)

    def classifiers(self, values: list[Component], covariates: Covariates) -> Iterator[Component]:
        """Fit each label that has been seen, among the runs that could have had it."""
        for kind, margin, among, labelled in self._labels(values):
            rows, model, limit = np.empty(0, int), None, math.inf
            if not labelled[among].all():
                most = self.settings.most_training_runs // 2
                rows, limit = _rows_to_classify(np.flatnonzero(among), labelled, most), 0.0
                points, signs = covariates.take(rows), np.where(labelled[rows], -1.0, 1.0)
                features = Features.choose(points, signs, self.prior.directions, self.settings)
                before = None if self.refit else self._before(kind, margin)
                prior = getattr(before and before.model, "prior", None)
                model = fit_classifier(points, labelled[rows], features, prior)
            yield Component(kind, margin, rows, model, limit, np.flatnonzero(labelled))

    def _labels(self, values: list[Component]) -> Iterator[tuple[Kind, int, Bools, Bools]]:
        worked = ~self.data.error
        for value, g in zip(values, self.data.margins.T, strict=True):
            labelled = np.isin(np.arange(len(g)), value.labelled)
            failed, safe = labelled & (g <= 0), labelled & (g > 0)
            if safe.any():
                yield "safe", value.margin, worked & ~failed, safe
            if failed.any():
                yield "failed", value.margin, worked, failed
        if not worked.all():
            yield "error", 0, np.ones(len(worked), bool), ~worked

    def _before(self, kind: Kind, margin: int) -> Component | None:
        return next((c for c in self.previous if (c.kind, c.margin) == (kind, margin)), None)


def limit_of(g: Floats) -> float:
    """Return 0, or for a stepped response halfway from the last failed value to a safe one."""
    if is_stepped(g) and g.min() <= 0 < g.max():
        return float(g[g <= 0].max() + g[g > 0].min()) / 2
    return 0.0


def measured_inflation(expected: Floats, seen: Floats) -> float:
    """Return by how much recent errors near the limit have exceeded the standard deviations."""
    rows = np.flatnonzero(np.isfinite(expected) & np.isfinite(seen))
    rows = rows[-max(len(rows) // 2, 20) :]
    rows = rows[np.argsort(np.abs(expected[rows]))[: math.ceil(0.7 * len(rows))]]
    if not len(rows):
        return _USUAL_INFLATION
    # A quantile keeps one surprise from making the surrogate unsure everywhere.
    found = max(np.quantile(np.abs(seen - expected)[rows], 0.8) / special.ndtri(0.9), 0.3)
    share = len(rows) / (len(rows) + 5)
    return float(found**share * _USUAL_INFLATION ** (1 - share))


def _evenly(n: int) -> Ints:
    """Order n things so that any first few are spread evenly over all."""
    return np.argsort(np.arange(n) * constants.golden % 1)


def training_order(usable: Bools, earlier: Bools, misjudged: Ints) -> Ints:
    """Order the runs for a process that cannot hold them all.

    Runs that fell on the other side of the limit than was expected come first, since they teach
    most. The others are spread evenly, with this campaign's four times as dense as earlier ones.
    """
    rank = np.argsort(_evenly(len(usable))) * np.where(earlier, 4, 1)
    rank[misjudged] = -1
    return np.flatnonzero(usable)[np.argsort(rank[usable], kind="stable")]


def _rows_to_classify(rows: Ints, labelled: Bools, most: int) -> Ints:
    """Choose the latest runs, which are near a boundary, and an even sample of the others.

    The choice hardly looks at the labels, since that would misstate how common they are.
    """
    if len(rows) <= most:
        return rows
    older, latest = np.split(rows, [len(rows) - most // 2])
    examples = [rows[labelled[rows] == side][:3] for side in (True, False)]
    return np.unique(np.concatenate([older[_evenly(len(older))[: most // 2]], latest, *examples]))
