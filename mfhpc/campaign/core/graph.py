"""The task graph, which grows as a method asks for runs. It does no I/O."""

import hashlib
import itertools
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mfhpc.arrays import Bools, Floats, Rows
from mfhpc.backends.messages import CONTROL
from mfhpc.budget import Budget
from mfhpc.campaign.core.branches import Future, Scheduler
from mfhpc.campaign.core.ledger import Ledger
from mfhpc.campaign.core.past import Past, outputs_of
from mfhpc.errors import CampaignError
from mfhpc.limit_state import LimitState
from mfhpc.methods import find_method
from mfhpc.methods.base import Method
from mfhpc.sampling.context import Runs
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.rare_states import RareStates
from mfhpc.store.history import pack_decision, unpack_decision
from mfhpc.store.provenance import Reused
from mfhpc.store.records import Record
from mfhpc.study.questions import for_method
from mfhpc.study.study import Study

T = TypeVar("T")


@dataclass(slots=True, eq=False)
class Step:
    """One model at some points, and the results so far."""

    id: int
    name: str
    model: str
    u: Floats
    outputs: Floats  # NaN after an error
    seconds: Floats
    gradient: Floats | None
    todo: Bools
    missing: int
    future: Future[Runs]
    first: int = 0  # how many runs of the model were asked for before it
    x: Floats | None = None  # only where something has to be run
    replaces: dict[int, int] | None = None  # in a redo: each sample's row in the model's table


@dataclass(slots=True, eq=False)
class Computation:
    """A call of `Context.compute` that waits for the event loop to run it."""

    name: str
    function: Callable[[], Any]
    future: Future[Any]


def _rare_states(study: Study, dim: int) -> RareStates:
    states = study.inputs.rare_states
    directions = np.zeros((len(states), dim))
    for row, state in zip(directions, states, strict=True):
        row[: study.inputs.dim] = state.direction
    return RareStates(directions, *np.array([(s.low, s.high) for s in states]).reshape(-1, 2).T)


class Graph:
    """The `Context` of a method.

    It runs nothing itself. The coordinator takes `new_steps`, and the event loop takes
    `computations` and `records`.
    """

    def __init__(self, study: Study, past: Past | None = None) -> None:
        self.study, self.dim, self.budget = study, study.space.dim, study.budget
        self.questions = for_method(study.questions, study.sides, study.space)
        self.ledger = Ledger(study.budget.total, {n: m.cost for n, m in study.models.items()})
        self.past = past or Past()
        self.history = self.past.history
        self.on_error = {name: model.keys.on_error for name, model in study.models.items()}
        self.prefix = ""  # of all names, so that a newer revision's are not an older one's
        self.reused: list[Reused] = []  # those that may be used
        self.notes: list[str] = []  # warnings that are not the method's
        self.hf_range = np.full((2, len(study.models["hf"].limits)), np.nan)  # of each output
        self.rare_states = _rare_states(study, self.dim)
        self.hf_visits = np.zeros(len(self.rare_states), int)  # runs in each of those
        self._method = find_method(study.method)
        self.revision = past.provenance.revision if past else self._method.revision
        self.scheduler = Scheduler()
        self.new_steps: list[Step] = []
        self.computations: list[Computation] = []
        self.records: list[Record] = []
        self.stage = "starting"
        self.estimate: Estimate | None = None
        self.method: Method | None = None  # once it has its answer
        self.extremes = np.full((2, len(study.sides)), np.nan)  # of each margin of hf
        self.controls: dict[str, Floats] = {}  # for each model, a u at which it has worked
        self._names: set[str] = set()
        # The numbers of control runs must differ from those of an earlier session.
        self._controls = itertools.count(1000 * len(self.history.events))
        self._ids = itertools.count(len(self.history.steps))

    def set_budget(self, budget: Budget) -> None:
        self.budget = budget
        self.ledger.set_total(budget.total)

    @property
    def costs(self) -> Mapping[str, float]:
        return self.ledger.costs

    @property
    def calls(self) -> Mapping[str, int]:
        return dict(self._settled_ledger().calls)

    @property
    def remaining(self) -> float:
        return self._settled_ledger().remaining

    def affordable(self, *models: str) -> int:
        return self._settled_ledger().affordable(models)

    def _settled_ledger(self) -> Ledger:
        assert len(self.scheduler.live) <= 1, "beside a live branch, spending depends on timing"
        return self.ledger

    @property
    def has_earlier(self) -> bool:
        return bool(self.study.reuse or self.past.provenance.restart)

    def has_gradient(self, model: str) -> bool:
        return self.study.simulators[model].has_gradient

    def standardised(self, u: Floats) -> Floats:
        return self.study.space.standardised(u)

    def variations(self) -> Floats:
        return self.study.inputs.variations

    def limit_state(self, model: str) -> LimitState:
        return self.study.models[model].limit_state.with_on_error(self.on_error[model])

    def earlier(self, model: str, at: Floats | None = None) -> Runs:
        steps = [part["step"] for part in self.reused if part["model"] == model]
        width = len(self.study.models[model].limits)
        u: list[Floats] = [np.empty((0, self.dim))]
        outputs: list[Floats] = [np.empty((0, width))]
        for step in (*steps, *self.past.own_earlier_steps(model)):
            for rows in self.past.rows(step):
                rows = rows if at is None else rows[np.isin(rows["u"].sum(axis=1), at.sum(axis=1))]
                u.append(rows["u"].copy())
                outputs.append(outputs_of(rows, width))
        return self._to_runs(model, np.concatenate(u), np.concatenate(outputs), "bound")

    def rng(self, name: str) -> np.random.Generator:
        # A source may have had the same seed, and its points must not be drawn and paid for again.
        reused = sum(part["rows"] for part in self.past.provenance.reused)
        name = (f"after {reused}/" if reused else "") + self.prefix + name
        key = np.frombuffer(hashlib.sha256(name.encode()).digest()[:16], "<u4").tolist()
        seeds = np.random.SeedSequence(self.study.seed, spawn_key=key)
        return np.random.Generator(np.random.PCG64(seeds))

    def report(self, stage: str, estimate: Estimate | None = None) -> None:
        self.stage, self.estimate = stage, estimate or self.estimate

    def spawn(self, branch: Coroutine[Any, Any, T]) -> Future[T]:
        return self.scheduler.spawn(branch)

    def evaluate(self, name: str, model: str, u: Floats, gradient: bool = False) -> Future[Runs]:
        return self.add_step(name, model, u, gradient).future

    def add_step(self, name: str, model: str, u: Floats, gradient: bool = False) -> Step:
        """Reserve a step's cost, fill in its stored results, and queue the runs that it lacks."""
        name, first = self.prefix + name, self.ledger.calls[model]
        self.ledger.reserve(model, len(u))
        step = self._new_step(self._declare(name, model, len(u)), name, model, u, gradient)
        step.first = first
        for rows in self.past.rows(name):
            step.u[rows["sample"]] = rows["u"]
            self.deliver(step, rows)
        if step.missing:
            self._queue(step)
        elif len(u) == 0:
            self._complete(step)
        return step

    def redo(self, name: str) -> Future[Runs]:
        """Run a stored step's errors again. They were charged the first time."""
        note, (samples, places) = self.history.steps[name], self.past.to_redo[name]
        step = self._new_step(note["id"], name, note["model"], np.zeros((note["size"], self.dim)))
        for rows in self.past.rows(name):
            step.u[rows["sample"]] = rows["u"]
        step.todo[:], step.replaces = (
            False,
            dict(zip(samples.tolist(), places.tolist(), strict=True)),
        )
        step.todo[samples], step.missing = True, len(samples)
        self._queue(step)
        return step.future

    def control(self, model: str) -> Step:
        """Return a step that repeats a run which has worked, to show whether the machinery does.

        It is not recorded.
        """
        step = self._new_step(-1, f"{CONTROL}{next(self._controls)}", model, self.controls[model])
        step.x = self.study.space.to_physical(step.u)
        return step

    def _new_step(
        self, number: int, name: str, model: str, u: Floats, gradient: bool = False
    ) -> Step:
        n = len(u)
        return Step(
            number,
            name,
            model,
            u=np.array(u, float, order="C"),
            outputs=np.full((n, len(self.study.models[model].limits)), np.nan),
            seconds=np.empty(n),
            gradient=np.zeros((n, len(self.study.inputs.names))) if gradient else None,
            todo=np.ones(n, bool),
            missing=n,
            future=Future(self.scheduler, {number}),
        )

    def _queue(self, step: Step) -> None:
        step.x = self.study.space.to_physical(step.u)
        self.new_steps.append(step)

    def _declare(self, name: str, model: str | None, size: int) -> int:
        """Return a step's id, and record the step if it is new.

        Raise `CampaignError` if it is on record with another model or size.
        """
        self._claim(name)
        branch = self.scheduler.current
        branch.added_step = True
        if known := self.history.steps.get(name):
            if (known["model"], known["size"]) != (model, size):
                raise CampaignError(
                    f"Step {name} is on record with {known['size']} runs of {known['model']}, but "
                    f"the method now asks for {size} of {model}. Resume with the versions of "
                    "mfhpc and NumPy that are named in the store's attributes."
                )
            return known["id"]
        note = {"kind": "step", "id": next(self._ids), "name": name, "model": model, "size": size}
        self.records.append(Record({**note, "after": sorted(branch.after)}))
        return note["id"]  # type: ignore[return-value]

    def _claim(self, name: str) -> None:
        assert name not in self._names, f"the name {name} is used twice"
        self._names.add(name)

    def deliver(self, step: Step, rows: Rows) -> None:
        """Take in results for some samples of a step, in any order."""
        samples = rows["sample"]
        step.outputs[samples] = outputs_of(rows, step.outputs.shape[1])
        step.seconds[samples], step.todo[samples] = rows["seconds"], False
        if step.model not in self.controls and not (error := rows["status"] != 0).all():
            self.controls[step.model] = step.u[samples[[np.argmin(error)]]]
        if step.replaces:
            self.past.redone.setdefault(step.id, []).append(rows)
        if step.gradient is not None:
            step.gradient[samples] = rows["gradient"]
        step.missing -= len(samples)
        if step.missing == 0:
            self._complete(step)

    def _complete(self, step: Step) -> None:
        """Turn a finished step's outputs into `Runs`, and hand them to the branch that waits."""
        model, inputs = self.study.models[step.model], self.study.inputs
        if step.model == "hf":
            seen = np.concatenate([self.hf_range, step.outputs])
            self.hf_range = np.array([np.fmin.reduce(seen), np.fmax.reduce(seen)])
            self.hf_visits += self.rare_states.visits(step.u)
        gradient = step.gradient
        if gradient is not None:
            gradient = inputs.pull_back(step.u, inputs.to_physical(step.u), gradient)
            signs = model.limits[0].signs(step.outputs[:, :1])
            gradient = np.where(np.isfinite(gradient), signs * gradient, 0.0)
        on_error = "bound"
        if step.model != "hf" or self.steers(step.model, step.name):
            on_error = self.past.provenance.first_on_error.get(step.model, model.keys.on_error)
        runs = self._to_runs(step.model, step.u, step.outputs, on_error)
        if step.model == "hf":
            seen = np.concatenate([self.extremes, runs.margins])
            self.extremes = np.array([np.fmin.reduce(seen), np.fmax.reduce(seen)])
        step.future.resolve(replace(runs, gradient=gradient))

    def steers(self, model: str, step: str) -> bool:
        """Return whether the method is `steered_by` this step."""
        return self._method.steered_by(self.study.options, model, step)

    def _to_runs(self, name: str, u: Floats, outputs: Floats, on_error: str) -> Runs:
        """Return the `Runs` that these outputs give under the model's limits and `on_error`."""
        limit_state = self.study.models[name].limit_state.with_on_error(on_error)
        margins, safe = limit_state.margins(outputs), limit_state.errors_safe
        g = limit_state.g(margins)
        error = np.isnan(g)
        margins[error], g[error] = np.nan, np.inf if safe else -np.inf
        return Runs(u, g, error & (not safe), margins)

    def decide(self, name: str, value: T) -> T:
        self._claim(name := self.prefix + name)
        known = self.history.decided(name)
        return self.history.decision(name) if known else self._keep(name, value)

    def _keep(self, name: str, value: T) -> T:
        self.records.append(record := pack_decision(name, value))
        return unpack_decision(record)  # exactly what a resumed run will see

    def compute(self, name: str, function: Callable[[], T]) -> Future[T]:
        name = self.prefix + name
        future: Future[T] = Future(self.scheduler, {self._declare(name, None, 0)})
        if self.history.decided(name):
            future.resolve(self.history.decision(name))
        else:
            self.computations.append(Computation(name, function, future))
        return future

    def computed(self, computation: Computation, value: Any) -> None:
        """Record a computation's result, and hand it to the branch that waits."""
        computation.future.resolve(self._keep(computation.name, value))
