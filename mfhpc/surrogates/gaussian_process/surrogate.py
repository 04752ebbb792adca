"""The `Surrogate` that holds one Gaussian process for each margin and for each label."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.surrogates.data import Points, TrainingData
from mfhpc.surrogates.gaussian_process.components import Component, Trainer
from mfhpc.surrogates.gaussian_process.features import Covariates
from mfhpc.surrogates.gaussian_process.prediction import GaussianPrediction, Process, margins_at
from mfhpc.surrogates.gaussian_process.regression import Regression
from mfhpc.surrogates.protocol import FailureEvent, PriorKnowledge
from mfhpc.surrogates.settings import SurrogateSettings


@dataclass(frozen=True, eq=False)
class GaussianProcessSurrogate:
    """Its first components are the margins' regressions, in order. The classifiers follow."""

    prior: PriorKnowledge
    settings: SurrogateSettings
    components: list[Component] = field(default_factory=list)
    data: TrainingData | None = None
    tests: list[Floats] = field(default_factory=list)  # See `_test`. There is one for each update.

    def fit(self, data: TrainingData, refit: bool) -> Any:
        known, covariates = len(self.data or ()), Covariates.at(data.points, self.prior)
        test = self._test(covariates.take(slice(known, None)), data.margins[known:])
        expected, seen = np.concatenate([*self.tests, test], axis=2)
        trainer = Trainer(
            self.prior, self.settings, data, covariates, self.components, known, refit
        )
        values = list(map(trainer.regression, range(len(seen)), expected, seen))
        if not (data.error.any() or any(len(value.labelled) for value in values)):
            return test, values
        regressions = replace(self, components=values, data=data)._processes
        return test, [*values, *trainer.classifiers(values, _with_means(covariates, regressions))]

    def updated(self, data: TrainingData, record: Any) -> "GaussianProcessSurrogate":
        components, tests = list(map(Component.restore, record[1])), [*self.tests, record[0]]
        return replace(self, components=components, data=data, tests=tests)

    def _test(self, points: Covariates, margins: Floats) -> Floats:
        """Return new runs' expected and seen distances from the limit, each as (margin, run).

        Both are in the process's own standard deviations, and are NaN where there is no process.
        """
        expected, seen = test = np.full((2, *margins.T.shape), np.nan)
        for i, process in enumerate(self._processes):
            if isinstance(model := process.component.model, Regression):
                mean, std = process.predict(points)
                std = std / process.component.inflation
                expected[i] = mean / std
                seen[i] = (model.transform(points, margins[:, i]) - process.component.limit) / std
        return test

    @cached_property
    def _processes(self) -> list[Process]:
        """The components with their posteriors, which take time to build."""
        processes: list[Process] = []
        for component in self.components:
            assert self.data is not None
            points = Covariates.at(self.data.points.take(component.rows), self.prior)
            if component.kind != "value":
                points = _with_means(points, processes)
            processes.append(Process(component, points, self.data))
        return processes

    def _means(self, plain: Covariates) -> Floats:
        """Return the mean of each process, as (point, process)."""
        width = len(self.prior.limit_state.sides)
        means = [process.mean(plain) for process in self._processes[:width]]
        extended = _with_means(plain, self._processes, means)
        return np.transpose(means + [p.mean(extended) for p in self._processes[width:]])

    def margins(self, points: Points) -> Floats:
        plain = Covariates.at(points, self.prior)
        return margins_at(self._processes, self._means(plain), plain)

    def latents(self, points: Points) -> Floats:
        plain, width = Covariates.at(points, self.prior), len(self.prior.limit_state.sides)
        means = self._means(plain)
        labels = [i for i, c in enumerate(self.components) if i >= width and c.has_boundary]
        return np.hstack([margins_at(self._processes[:width], means, plain), means[:, labels]])

    def predict(
        self, points: Points, rows: Ints | None = None, reach: float = np.inf
    ) -> GaussianPrediction:
        processes, width = self._processes, len(self.prior.limit_state.sides)
        covariates = [plain := Covariates.at(points, self.prior)] * width
        each = [process.predict(plain, rows, reach) for process in processes[:width]]
        if classifiers := processes[width:]:
            means = [mean for mean, _ in each] if rows is None else None
            covariates += [_with_means(plain, processes, means)] * len(classifiers)
            each += [process.predict(covariates[-1], rows, reach) for process in classifiers]
        mean, std = np.transpose(each, (1, 2, 0))
        cases, joint = self.prior.questions.case(points.u), rows is None
        return GaussianPrediction(
            processes, self.prior.limit_state, self.settings, covariates, cases, mean, std, joint
        )

    def failure_modes(self, event: FailureEvent) -> list[Callable[[Floats], Floats]]:
        if not (components := self.components):
            return []
        cut_sets = self.prior.limit_state.cut_sets
        modes = [[i for i in margins if components[i].has_boundary] for margins in cut_sets]
        modes += [[i] for i, each in enumerate(components) if each.is_failure_region(event)]
        if event.level:  # The other modes are the same at every level.
            modes = [mode for mode in modes if event.margin in mode]
        return [partial(self._distance, mode, event) for mode in modes if mode]

    def _distance(self, components: list[int], event: FailureEvent, u: Floats) -> Floats:
        """Return how far these components are expected to be from all failing."""
        mode = [self._processes[i] for i in components]
        points = Covariates.at(Points(self.prior.questions.in_case(u, event.case)), self.prior)
        if mode[0].component.kind != "value":
            points = _with_means(points, self._processes)
        levels = [event.level * (process.component.margin == event.margin) for process in mode]
        pairs = zip(mode, levels, strict=True)
        return np.max([p.mean(points) - p.distance_of(level, points) for p, level in pairs], axis=0)


def _with_means(
    points: Covariates, processes: list[Process], known: list[Floats] | None = None
) -> Covariates:
    """Add the expected margins for a classifier, since solvers tend to break as a margin falls.

    They are predicted here unless they are `known`.
    """
    means = [
        known[i] if known else process.mean(points)
        for i, process in enumerate(processes)
        if isinstance(process.component.model, Regression)
    ]
    return points.with_columns(means)
