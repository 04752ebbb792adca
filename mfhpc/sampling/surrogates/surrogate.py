"""The chance that HF fails at a point, from one process for each way in which a run can end.

Each output with a limit has a regression of its own, because each is smooth where the least of
them has kinks and mixes units. Errors and sentinels are labels, and have classifiers.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy import special

from mfhpc.arrays import Floats, Ints
from mfhpc.limit_state import LimitState
from mfhpc.sampling import tuning
from mfhpc.sampling.surrogates.classification import Classification
from mfhpc.sampling.surrogates.evidence import Evidence
from mfhpc.sampling.surrogates.features import Points, Switch
from mfhpc.sampling.surrogates.gp import GaussianProcess
from mfhpc.sampling.surrogates.regression import Regression, is_stepped, on_steps

Reading = Literal["fail", "safe", "ignore"]  # of a run that ends in an error
Kind = Literal["value", "failing", "safe", "error"]  # the last three are labels
_SURE = 40.0  # standard deviations
_NO_ROWS = np.empty(0, int)


class Part(NamedTuple):
    """One process. Its event is that it falls below `limit`."""

    kind: Kind
    margin: int  # which output's
    rows: Ints  # of the evidence, that it holds
    model: Regression | Classification | None  # None if the event is always or never seen
    limit: float = 0.0
    stretch: float = 1.0  # of its standard deviation, by its record on runs it had not seen
    labelled: int = 0  # runs that have this part's label, ...
    typical: float = np.nan  # ... and their median margin
    cliff: Ints = _NO_ROWS  # of the evidence, that are kept from the regression as beyond a cliff

    @classmethod
    def restore(cls, record: Any) -> Self:
        kind, margin, rows, model, *rest = record
        family = Regression if kind == "value" else Classification
        return cls(kind, margin, rows, model and family.restore(model), *rest)


class Goal(NamedTuple):
    """Failure, with one margin's limit moved to a level, in one case of a sweep."""

    reading: Reading
    margin: int = 0
    level: float = 0.0
    case: int = 0


class Forecast(NamedTuple):
    """For each point and part: the distance to the part's limit, and its standard deviation."""

    surrogate: "Surrogate"
    mean: Floats
    std: Floats
    cases: Ints  # of a sweep
    units: Floats  # (point, margin): each regression's divisor

    def _trusted(self) -> Floats:
        return np.interp(self.surrogate.scatter / self.std**2, (0, 1), tuning.TRUSTED_SIGMAS)

    def events(self, stretch: float = 1.0) -> Floats:
        z = np.clip(self.mean / (stretch * self.std), -_SURE, _SURE)
        z += np.sign(z) * np.maximum(np.abs(z) - self._trusted(), 0) ** 2
        return special.ndtr(-z)

    def shortened(self, normals: Floats) -> Floats:
        """Standard normal values, as errors with the shorter tails that `events` assumes."""
        beyond = np.maximum(np.abs(normals) - self._trusted(), 0)
        return normals - np.sign(normals) * (beyond + 0.5 - np.sqrt(beyond + 0.25))

    def margins(self) -> Floats:
        """(point, margin): the likeliest ones."""
        return self.surrogate.margins(self.mean, self.units)

    def moved(self, goal: Goal) -> Self:
        """With the distances to the goal's limit."""
        model, mean = self.surrogate.parts[goal.margin].model, self.mean
        if goal.level and isinstance(model, Regression):
            mean, levels = mean.copy(), goal.level / self.units[:, goal.margin]
            mean[:, goal.margin] -= model.warp.forward(levels) - model.warp.forward(0 * levels)
        return self._replace(mean=mean)

    def chance_for(self, goal: Goal, stretch: float = 1.0) -> Floats:
        return self.moved(goal).chance(goal.reading, stretch) * (self.cases == goal.case)

    def chance(self, reading: Reading, stretch: float = 1.0) -> Floats:
        """Of failure."""
        return self.surrogate.combine(self.events(stretch), reading)

    def chance_of_error(self) -> Floats:
        return self.events()[:, [part.kind == "error" for part in self.surrogate.parts]].sum(axis=1)


class Surrogate:
    """Its processes are built on first use, which is slow enough to belong in `Context.compute`."""

    def __init__(
        self,
        parts: list[Part],
        evidence: Evidence,
        models: tuple[str, ...],
        limit_state: LimitState,
        fallback: Self | None = None,
    ) -> None:
        """The parts of kind "value" come first, one for each margin.

        `fallback` knows the inputs alone, and speaks where an LF model ended in an error.
        """
        self.parts, self.models, self.limit_state = parts, models, limit_state
        self.fallback = fallback
        self.runs, self.width = len(evidence), evidence.margins.shape[1]
        self.points, self.questions = evidence.viewer(models), evidence.questions
        self._data = [
            (
                evidence.points(p.rows, models),
                evidence.margins[p.rows, p.margin],
                p.rows < evidence.earlier,
            )
            for p in parts
        ]

    @cached_property
    def _regressions(self) -> list[GaussianProcess | None]:
        values = zip(self.parts[: self.width], self._data, strict=False)
        return [p.model.process(*d) if isinstance(p.model, Regression) else None for p, d in values]

    @cached_property
    def processes(self) -> list[GaussianProcess | None]:
        labels = zip(self.parts[self.width :], self._data[self.width :], strict=True)
        return self._regressions + [
            p.model.process(self.with_values(d[0])) if isinstance(p.model, Classification) else None
            for p, d in labels
        ]

    @cached_property
    def scatter(self) -> Floats:
        """Of each part: the variance that no number of runs would remove."""
        pairs = zip(self.parts, self.processes, strict=True)
        return np.array(
            [process.nugget * part.stretch**2 if process else 0 for part, process in pairs]
        )

    @property
    def errors_have_boundary(self) -> bool:
        return any(p.kind == "error" and p.model and p.model.has_boundary for p in self.parts)

    def failing_labels(self, reading: Reading) -> list[int]:
        """The parts whose label means failure, and has a region of its own."""
        kinds = ("failing", "error") if reading == "fail" else ("failing",)
        return [
            i
            for i, p in enumerate(self.parts)
            if p.kind in kinds and p.model and p.model.has_boundary
        ]

    def with_values(self, points: Points) -> Points:
        """Classifiers are told the expected margins too: solvers tend to break as they fall."""
        means = [process.predict(points, reach=0)[0] for process in self._regressions if process]
        return points._replace(cheap=np.column_stack([points.cheap, *means]))

    def forecast(
        self, u: Floats, cheap: dict[str, Floats], rows: Ints | None = None, reach: float = np.inf, only=None
    ) -> Forecast:
        """If the points are these `rows` of the evidence, each is forecast without its own run.

        For `reach`, see `GaussianProcess.predict`.
        """
        points = self.points(u, cheap)
        shape, broken = (len(points.u), len(self.parts)), np.isnan(points.cheap).any(axis=1)
        mean, std, values = np.zeros(shape), np.ones(shape), list[Floats]()
        units = np.ones((shape[0], self.width))
        for i, (part, process) in enumerate(zip(self.parts, self.processes, strict=True)):
            if i == self.width:  # as `with_values` would, without predicting them again
                points = points._replace(cheap=np.column_stack([points.cheap, *values]))
            if process is None or (only and i not in only):
                continue
            mean[:, i], std[:, i] = process.predict(points, part.limit, reach * part.stretch)
            values.append(mean[:, i].copy())
            if isinstance(part.model, Regression):
                units[:, i] = part.model.divisor.at(points)
            if part.model is not None and (switch := part.model.features.switch):
                gap = switch.within(points.u)
                mean[gap, i], std[gap, i] = _either_side(process, switch, points.take(gap), part)
            if rows is not None and (own := np.isin(rows, part.rows)).any():
                places = np.searchsorted(part.rows, rows[own])
                mean[own, i], std[own, i] = (column[places] for column in process.leave_one_out())
        limits, stretches = np.array([(part.limit, part.stretch) for part in self.parts]).T
        mean, std = mean - limits, std * stretches
        if self.fallback is not None and broken.any():
            _, mean[broken], std[broken], _, units[broken] = self.fallback.forecast(
                u[broken], {}, None if rows is None else rows[broken]
            )
        return Forecast(self, mean, std, self.questions.case(u), units)

    def margins(self, distances: Floats, units: Floats) -> Floats:
        """(..., margin), if the parts lie at these (..., part) distances from their limits."""
        margins = distances[..., : self.width].copy()
        for kind in ("value", "safe", "failing", "error"):  # a later one overrules an earlier
            for i, part in enumerate(self.parts):
                if part.kind != kind:
                    continue
                if isinstance(part.model, Regression):
                    value = part.model.warp.backward
                    margins[..., i] = value(distances[..., i] + part.limit)
                    if is_stepped(seen := self._data[i][1]):
                        margins[..., i] = on_steps(margins[..., i], seen)
                    else:
                        margins[..., i] -= value(np.array(part.limit))  # it is 0 but for round-off
                        margins[..., i] *= units[:, i]
                elif kind == "error":
                    margins[distances[..., i] <= 0] = np.nan
                elif kind != "value":
                    margins[distances[..., i] <= 0, part.margin] = part.typical
        return margins

    def combine(self, events: Floats, reading: Reading) -> Floats:
        """The chance of failure, from that of each part's event. Parts count as independent."""
        each, error = self.by_margin(events), np.zeros(len(events))
        for part, chance in zip(self.parts, events.T, strict=True):
            error = chance if part.kind == "error" else error
        failing = self.limit_state.probability(each)
        if reading != "ignore":
            failing = (1 - error) * failing + (error if reading == "fail" else 0)
        return np.clip(failing, 0, 1)

    def by_margin(self, events: Floats) -> Floats:
        """(point, margin): the chance that it is at most 0, in a run without an error."""
        each = events[:, : self.width].copy()
        for kind in ("safe", "failing"):
            for part, chance in zip(self.parts, events.T, strict=True):
                if part.kind == kind:
                    each[:, part.margin] *= 1 - chance
                    each[:, part.margin] += chance * (kind == "failing")
        return each

    def modes(self, errors_fail: bool, goal: Goal) -> Iterator[Callable[[Floats], Floats]]:
        """For each way to fail, a function of u that falls toward it and is negative there."""
        kinds = ("value", "failing", "error") if errors_fail else ("value", "failing")
        ways = [
            [i]
            for i, part in enumerate(self.parts)
            if part.kind in kinds and part.model is not None and part.model.has_boundary
        ]
        if not self.limit_state.in_series and (values := [i for (i,) in ways if i < self.width]):
            ways = [values, *ways[len(values) :]]
        if goal.level:  # the other ways are the same at every level
            ways = [way for way in ways if goal.margin in way]

        def margin(way: list[int]) -> Callable[[Floats], Floats]:
            def at(u: Floats) -> Floats:
                if self.questions.sweep:
                    u = u.copy()
                    u[:, -1] = self.questions.coordinate(goal.case)
                reach = np.inf if goal.level else 3
                only = way if max(way) < self.width else None
                forecast = self.forecast(u, {}, reach=reach, only=only).moved(goal)
                return (forecast.mean - forecast.std / 2)[:, way].max(axis=1)

            return at

        return map(margin, ways)


def _either_side(
    process: GaussianProcess, switch: Switch, points: Points, part: Part
) -> tuple[Floats, Floats]:
    """The mean and standard deviation at points that may lie on either side of a jump."""
    (low, of_low), (high, of_high) = map(process.predict, switch.sides(points))
    above = (1 + switch.at(points.u)[:, 0]) / 2  # the chance that a point is above the jump
    mean, std = low + above * (high - low), of_low + above * (of_high - of_low)
    # Where the side decides the outcome, the chance of failure is that of the failing side.
    decides, half = (low <= part.limit) != (high <= part.limit), np.abs(high - low) / 2
    safe = special.ndtri(np.clip(np.where(high > low, above, 1 - above), 0.01, 0.99))
    return np.where(decides, part.limit + half * safe, mean), np.where(decides, half + std, std)
