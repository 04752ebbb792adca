"""The task graph, which grows as a method asks for runs. It does no I/O."""

import hashlib
import itertools
from collections.abc import Callable, Coroutine, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mfhpc.arrays import Bools, Floats, Rows
from mfhpc.budget import Budget
from mfhpc.campaign.core.branches import Future, Scheduler
from mfhpc.campaign.core.ledger import Ledger
from mfhpc.errors import CampaignError
from mfhpc.sampling.context import Runs
from mfhpc.sampling.estimate import Estimate
from mfhpc.store.history import History, pack_decision, unpack_decision
from mfhpc.store.records import Record
from mfhpc.study.study import Study

T = TypeVar("T")


@dataclass(slots=True, eq=False)
class Step:
    """One model at some points, and the results so far."""

    id: int
    name: str
    model: str
    first: int  # how many runs of the model were asked for before it
    u: Floats
    g: Floats
    error: Bools
    seconds: Floats
    gradient: Floats | None
    todo: Bools
    missing: int
    future: Future[Runs]
    x: Floats | None = None  # only where something has to be run


@dataclass(slots=True, eq=False)
class Computation:
    name: str
    function: Callable[[], Any]
    future: Future[Any]


class Graph:
    """The `Context` of a method.

    It runs nothing itself. The coordinator takes `new_steps`, and the event loop takes
    `computations` and `records`.
    """

    def __init__(
        self,
        study: Study,
        history: History | None = None,
        stored: Callable[[str, int], Sequence[Rows]] = lambda model, step: (),
    ) -> None:
        self.study, self.dim, self.budget = study, study.inputs.dim, study.budget
        self.ledger = Ledger(study.budget.total, {n: m.cost for n, m in study.models.items()})
        self.history, self._stored = history or History(), stored
        self.scheduler = Scheduler()
        self.new_steps: list[Step] = []
        self.computations: list[Computation] = []
        self.records: list[Record] = []
        self.stage = "starting"
        self.estimate: Estimate | None = None
        self._names: set[str] = set()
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

    def has_gradient(self, model: str) -> bool:
        return self.study.simulators[model].has_gradient

    def rng(self, name: str) -> np.random.Generator:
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
        n, first = len(u), self.ledger.calls[model]
        self.ledger.reserve(model, n)
        number = self._declare(name, model, n)
        step = Step(
            number,
            name,
            model,
            first,
            u=np.array(u, float, order="C"),
            g=np.empty(n),
            error=np.zeros(n, bool),
            seconds=np.empty(n),
            gradient=np.zeros((n, len(self.study.inputs.names))) if gradient else None,
            todo=np.ones(n, bool),
            missing=n,
            future=Future(self.scheduler, {number}),
        )
        for rows in self._stored(model, number):
            step.u[rows["sample"]] = rows["u"]
            self.deliver(step, rows)
        if step.missing:
            step.x = self.study.inputs.to_physical(step.u)
            self.new_steps.append(step)
        elif n == 0:
            self._complete(step)
        return step

    def _declare(self, name: str, model: str | None, size: int) -> int:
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
        """Results for some samples of a step, in any order."""
        samples = rows["sample"]
        step.g[samples], step.seconds[samples] = rows["g"], rows["seconds"]
        step.error[samples], step.todo[samples] = rows["status"], False
        if step.gradient is not None:
            step.gradient[samples] = rows["gradient"]
        step.missing -= len(samples)
        if step.missing == 0:
            self._complete(step)

    def _complete(self, step: Step) -> None:
        model, inputs = self.study.models[step.model], self.study.inputs
        reading = model.keys.on_error
        step.g[step.error] = np.inf if reading == "safe" else -np.inf
        gradient = step.gradient
        if gradient is not None:
            gradient = inputs.pull_back(step.u, inputs.to_physical(step.u), gradient)
            gradient = np.where(np.isfinite(gradient), model.limits[0].sign * gradient, 0.0)
        step.future.resolve(Runs(step.u, step.g, step.error & (reading == "bound"), gradient))

    def decide(self, name: str, value: T) -> T:
        self._claim(name)
        return (
            self.history.decision(name) if self.history.decided(name) else self._keep(name, value)
        )

    def _keep(self, name: str, value: T) -> T:
        self.records.append(record := pack_decision(name, value))
        return unpack_decision(record)  # exactly what a resumed run will see

    def compute(self, name: str, function: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future(self.scheduler, {self._declare(name, None, 0)})
        if self.history.decided(name):
            future.resolve(self.history.decision(name))
        else:
            self.computations.append(Computation(name, function, future))
        return future

    def computed(self, computation: Computation, value: Any) -> None:
        computation.future.resolve(self._keep(computation.name, value))
