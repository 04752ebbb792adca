"""Keeps a surrogate up to date with the evidence, and keeps its record on runs it had not seen."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.sampling import tuning
from mfhpc.sampling.context import Context
from mfhpc.sampling.surrogates import classification, regression
from mfhpc.sampling.surrogates.classification import Classification
from mfhpc.sampling.surrogates.cliffs import beyond_a_cliff
from mfhpc.sampling.surrogates.evidence import Evidence
from mfhpc.sampling.surrogates.features import MOST_COORDINATES
from mfhpc.sampling.surrogates.regression import Regression, is_stepped
from mfhpc.sampling.surrogates.surrogate import Kind, Part, Surrogate

_LEAST_VALUES = 3
_LEAST_RECORD = 10
_ALWAYS, _NEVER = math.inf, -math.inf  # the limit of a part whose event needs no process
_QUANTILE = 0.8  # of the errors, that the standard deviations are matched to
_GOLDEN = 0.618034  # its multiples, modulo 1, pick rows evenly


class Record(NamedTuple):
    """(run, margin): how a surrogate did on runs that it had not seen. NaN where it had no say."""

    distance: Floats  # to the limit, that it expected, in its own standard deviations
    miss: Floats  # the error, in the same
    error: Floats  # the same, in the margin's own unit


class Learner:
    """`models` are the LF models that its surrogate is told about. It learns the model `of`."""

    def __init__(
        self,
        context: Context,
        models: tuple[str, ...],
        known: Floats,
        of: str = "hf",
        name: str = "surrogate",
    ) -> None:
        self._context, self.models, self._known = context, models, known
        self._limit_state, self._name = context.limit_state(of), name
        self._record = Record(*np.empty((3, 0, len(self._limit_state.sides))))
        self.surrogate: Surrogate | None = None
        self._updates = 0
        self.fitted_at = 0  # the number of runs when the parameters were last fitted

    async def update(
        self, evidence: Evidence, fallback: Surrogate | None, final: bool
    ) -> Surrogate:
        """The parameters are fitted again when the evidence has grown enough."""
        new, before = len(evidence) - evidence.earlier, self.fitted_at - evidence.earlier
        refit = new >= before * tuning.REFIT_GROWTH[new > 100]
        if evidence.earlier:  # a few more runs then change little, and each fit is a large one
            refit = self.surrogate is None or new >= 2 * before + 6
        refit |= final and new <= tuning.FITTED_RUNS[1]
        self._updates += 1

        def learn() -> tuple[Record, list[Part]]:
            latest = self._examine(evidence)
            return latest, self._parts(evidence, self._longer(latest), refit, fallback)

        name = "/".join((self._name, str(self._updates), *self.models))
        latest, parts = await self._context.compute(name, learn)
        self._record = self._longer(Record(*latest))
        self.fitted_at = len(evidence) if refit else self.fitted_at
        self.surrogate = self._build(list(map(Part.restore, parts)), evidence, fallback)
        return self.surrogate

    @property
    def has_record(self) -> bool:
        """Whether it has been tried on enough runs for its own account to be believed."""
        return len(self._record.error) >= 2 * _LEAST_RECORD

    def forecasts(self, evidence: Evidence) -> Floats:
        """(run, margin): what was expected before each run was learnt from. NaN if nothing was."""
        errors = np.full(evidence.margins.shape, np.nan)
        errors[: len(self._record.error)] = self._record.error
        return evidence.margins - errors

    def recent_errors(self) -> Floats:
        """Each margin's typical one, on the later half of the runs. NaN if it is too early."""
        errors = np.abs(self._record.error)
        errors = errors[np.isfinite(errors).all(axis=1)]
        if len(errors) < _LEAST_RECORD:
            return np.full(errors.shape[1], np.nan)
        return np.quantile(errors[-max(len(errors) // 2, _LEAST_RECORD) :], _QUANTILE, axis=0)

    def _build(
        self, parts: list[Part], evidence: Evidence, fallback: Surrogate | None = None
    ) -> Surrogate:
        return Surrogate(parts, evidence, self.models, self._limit_state, fallback)

    def _longer(self, latest: Record) -> Record:
        return Record(*map(np.concatenate, zip(self._record, latest, strict=True)))

    def _examine(self, evidence: Evidence) -> Record:
        """The present surrogate's record on the runs that have come since it was made."""
        rows = slice(len(self._record.miss), None)
        margins = np.where(evidence.sentinels, np.nan, evidence.margins)[rows]
        distance, miss, error = np.full((3, *margins.shape), np.nan)
        if self.surrogate is not None and len(margins):
            _, mean, std, _, units = self.surrogate.forecast(*evidence.take(rows, self.models))
            for i, part in enumerate(self.surrogate.parts):
                if isinstance(part.model, Regression):
                    own, warp = std[:, i] / part.stretch, part.model.warp
                    seen = warp.forward(margins[:, i] / units[:, i])
                    distance[:, i] = mean[:, i] / own
                    miss[:, i] = (seen - part.limit - mean[:, i]) / own
                    error[:, i] = margins[:, i] - units[:, i] * warp.backward(
                        mean[:, i] + part.limit
                    )
        miss[evidence.lacks(self.models)[rows]] = np.nan
        return Record(distance, miss, error)

    def _previous(self, kind: Kind, margin: int) -> Regression | Classification | None:
        parts = self.surrogate.parts if self.surrogate else []
        return next((p.model for p in parts if (p.kind, p.margin) == (kind, margin)), None)

    def _parts(
        self, evidence: Evidence, record: Record, refit: bool, fallback: Surrogate | None
    ) -> list[Part]:
        values, marked = [], evidence.sentinels.copy()
        for i in range(len(self._limit_state.sides)):
            cliff = fallback.parts[i].cliff if fallback else self._cliff(evidence, i)
            marked[cliff, i] = True
            anew = refit or self._has_moved(cliff, i)
            part = self._regress(evidence, record, i, marked[:, i], anew)
            values.append(part._replace(cliff=cliff))
        surrogate, labels = self._build(values, evidence), []
        for kind, margin, among, labelled in _labels(evidence, marked):
            typical = np.quantile(evidence.margins[labelled, margin], 0.5, method="lower")
            rows, model, limit = np.empty(0, int), None, _ALWAYS
            if not labelled[among].all():
                rows, limit = _rows_to_classify(np.flatnonzero(among), labelled), 0.0
                points = surrogate.with_values(evidence.points(rows, self.models))
                shape = None if refit else getattr(self._previous(kind, margin), "shape", None)
                model = classification.fit(points, labelled[rows], self._known, shape)
            count = int(labelled.sum())
            labels.append(Part(kind, margin, rows, model, limit, 1.0, count, float(typical)))
        return values + labels

    def _cliff(self, evidence: Evidence, margin: int) -> Ints:
        """The rows beyond one. A jump that the regression has explained is none."""
        rows = np.flatnonzero(~evidence.error & ~evidence.sentinels[:, margin])
        if (model := self._previous("value", margin)) and model.features.switch:
            return rows[:0]
        return rows[beyond_a_cliff(evidence.points(rows, ()), evidence.margins[rows, margin])]

    def _has_moved(self, cliff: Ints, margin: int) -> bool:
        """Whether other runs, of those that the last fit knew, now seem to lie beyond a cliff."""
        if (last := self.surrogate) is None:
            return False
        return not np.array_equal(cliff[cliff < last.runs], last.parts[margin].cliff)

    def _regress(
        self, evidence: Evidence, record: Record, margin: int, marked: Bools, refit: bool
    ) -> Part:
        """`marked` runs have a label in place of a value."""
        g, broken = evidence.margins[:, margin], evidence.error | evidence.lacks(self.models)
        usable = np.flatnonzero(~broken & ~marked)
        if len(usable) < _LEAST_VALUES or np.ptp(g[usable]) == 0:
            fails = len(usable) > 0 and (g[usable] <= 0).mean() > 0.5
            return Part("value", margin, usable[:0], None, _ALWAYS if fails else _NEVER)
        distance, miss, _ = (np.where(marked, np.nan, column[:, margin]) for column in record)
        model, dim = self._previous("value", margin), self._context.dim
        if refit or not isinstance(model, Regression):
            # An early fit is a poor place to start from, and so is one of other coordinates.
            warm = self.fitted_at >= 100 and dim <= MOST_COORDINATES
            start = model if isinstance(model, Regression) and warm else None
            most = np.clip(12 * dim if dim <= MOST_COORDINATES else 0, *tuning.FITTED_RUNS)
            rows = _rows_to_regress(evidence, usable, distance, miss, most)
            points, earlier = evidence.points(rows, self.models), rows < evidence.earlier
            variations = self._context.variations()
            model = regression.fit(points, g[rows], earlier, self._known, start, variations)
        most = tuning.TRAINING_RUNS[len(evidence) > 1000 or dim >= 20 or evidence.earlier > 0]
        rows = _rows_to_regress(evidence, usable, distance, miss, most)
        model = model.with_narrowed_switch(
            evidence.points(rows, self.models), g[rows], rows < evidence.earlier
        )
        limit = float(model.warp.forward(np.array([_limit(g[usable])]))[0])
        return Part("value", margin, rows, model, limit, _stretch(distance, miss))


def _labels(evidence: Evidence, coded: Bools) -> Iterator[tuple[Kind, int, Bools, Bools]]:
    """Each label that has been seen, the runs that could have had it, and those that have."""
    if evidence.error.any():
        yield "error", 0, np.ones(len(evidence), bool), evidence.error
    for margin, (g, marked) in enumerate(zip(evidence.margins.T, coded.T, strict=True)):
        failing, safe = marked & (g <= 0), marked & (g > 0)
        if failing.any():
            yield "failing", margin, ~evidence.error, failing
        if safe.any():
            yield "safe", margin, ~evidence.error & ~failing, safe


def _limit(g: Floats) -> float:
    """0, or for a response in steps, half way up the step that leaves the failure region."""
    if is_stepped(g) and g.min() <= 0 < g.max():
        return float(g[g <= 0].max() + g[g > 0].min()) / 2
    return 0.0


def _stretch(distance: Floats, miss: Floats) -> float:
    """By how much the errors near the limit have lately exceeded the standard deviations."""
    rows = np.flatnonzero(np.isfinite(miss))
    rows = rows[-max(len(rows) // 2, 20) :]
    rows = rows[np.argsort(np.abs(distance[rows]))[: math.ceil(0.7 * len(rows))]]
    if not len(rows):
        return tuning.PRIOR_STRETCH
    # A quantile, so that one surprise does not make the surrogate unsure everywhere.
    seen = np.quantile(np.abs(miss[rows]), _QUANTILE) / special.ndtri((1 + _QUANTILE) / 2)
    share = len(rows) / (len(rows) + tuning.PRIOR_RUNS)
    return float(max(seen, 0.3) ** share * tuning.PRIOR_STRETCH ** (1 - share))


def _rows_to_regress(
    evidence: Evidence, usable: Ints, distance: Floats, miss: Floats, most: int
) -> Ints:
    """A third are spread over all rounds, and a sixth are the likeliest points, where doubt weighs
    most. The rest are the runs that were least expected.

    Those alone would make HF look rougher than it is.
    """
    if len(usable) <= most:
        return usable
    even = np.arange(len(usable)) * _GOLDEN % 1
    even[usable >= evidence.earlier] /= 4  # today's runs are the surer ones
    # The error beside the distance to the limit: near 1 if a run fell on the other side.
    error = np.abs(miss) / (np.abs(distance) + np.abs(distance + miss) + 1e-12)
    worth = np.round(np.nan_to_num(error[usable], nan=1.0), 2)
    radii = np.linalg.norm(evidence.u[usable], axis=1)
    worth[np.argsort(radii)[: most // 6]] = 2
    worth[even <= np.partition(even, most // 3)[most // 3]] = 2
    return np.sort(usable[np.lexsort((even, -worth))[:most]])


def _rows_to_classify(usable: Ints, labelled: Bools) -> Ints:
    """Some of the first runs, which are spread widely, and the latest, which are near a boundary.

    The choice hardly looks at the labels, since that would misstate how common they are.
    """
    most = tuning.CLASSIFIED_RUNS
    if len(usable) <= most:
        return usable
    older, latest = np.split(usable, [len(usable) - most // 2])
    spread = older[np.argsort(np.arange(len(older)) * _GOLDEN % 1)[: most // 2]]
    examples = [usable[labelled[usable] == side][:3] for side in (True, False)]
    return np.unique(np.concatenate([spread, latest, *examples]))
