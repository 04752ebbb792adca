"""The loop that joins the coordinator to a backend, a store and the clock."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from mfhpc.backends.base import Backend
from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.messages import Event, Lost, Outcome, Task
from mfhpc.campaign.core.coordinator import Coordinator
from mfhpc.campaign.core.graph import Computation
from mfhpc.campaign.runtime.core_hours import CoreHours
from mfhpc.campaign.runtime.crash_note import CrashNote
from mfhpc.campaign.runtime.pause import Interrupt, PauseControl
from mfhpc.errors import Paused
from mfhpc.simulators.process.clock import RunningClock
from mfhpc.simulators.process.execution import LaunchError

if TYPE_CHECKING:
    from mfhpc.store.store import Store

_MAINTAIN_SECONDS = 0.1
_MIND_SECONDS = 0.5


class _Computed(NamedTuple):
    computation: Computation
    value: Any


class EventLoop:
    """Sends the coordinator's tasks to the backend, hands back events, and stores records."""

    def __init__(
        self,
        coordinator: Coordinator,
        backend: Backend,
        evaluator: Evaluator,
        store: "Store | None",
        control: PauseControl,
        core_hours: CoreHours | None = None,
        note: CrashNote | None = None,
    ) -> None:
        self._coordinator, self._graph = coordinator, coordinator.graph
        self._backend, self._evaluator, self._store, self._control = (
            backend,
            evaluator,
            store,
            control,
        )
        self._events: queue.SimpleQueue[Event | _Computed] = queue.SimpleQueue()
        self._core_hours, self._maintained = core_hours or CoreHours(coordinator), 0.0
        self._note, self._any_finished = note, False
        self._clock, self._stopped, self._minded = RunningClock(), 0.0, 0.0

    def run(self) -> None:
        """Run until the method has its answer. Raise `Paused` if asked to stop before."""
        try:
            self._save()  # so that the next session knows of this one, however soon it ends
            self._backend.start(self._evaluator, self._events.put)
            while self._turn():
                pass
        except Interrupt:
            raise Paused(self._control.reason) from None
        finally:
            self._salvage()

    def _turn(self) -> bool:
        """Make one round of the loop. Return False once the method has its answer."""
        coordinator, control = self._coordinator, self._control
        coordinator.advance()
        while coordinator.review(self._backend.capacity, time.time()):
            coordinator.advance()
        if coordinator.answer.done:
            return False
        if control.urgent or (control.reason and not coordinator.dispatcher.flights):
            raise Paused(control.reason)
        if any(record.note["kind"] == "decision" for record in self._graph.records):
            self._save()
        self._backend.collect()
        if (now := time.time()) - self._maintained > _MAINTAIN_SECONDS:
            self._maintained = now
            self._core_hours.enforce(control, now)
            self._mind_the_workers(now)
            self._backend.maintain(coordinator.dispatcher.demand(draining=bool(control.reason)))
        self._mind_the_time_limit()
        if not control.reason:
            self._dispatch(now)
        if self._events.empty():
            self._backend.idle()
        with contextlib.suppress(queue.Empty):
            self._handle(self._events.get(timeout=_MAINTAIN_SECONDS))
        self._take_events()
        self._save()
        return True

    def _mind_the_workers(self, now: float) -> None:
        """Give up overdue tasks, and tell the backend which workers are at fault."""
        if self._backend.inline or now - self._minded < _MIND_SECONDS:
            return
        dispatcher = self._coordinator.dispatcher
        self._clock.now()
        stopped, self._minded = self._clock.stopped - self._stopped, now
        self._stopped += stopped
        for flight in dispatcher.flights.values() if stopped else ():
            flight.suspended += stopped
        dispatcher.give_up_overdue(now)
        self._backend.set_aside(self._coordinator.set_aside)

    def _mind_the_time_limit(self) -> None:
        """Start to drain if the job has too little time left for another run."""
        limit = self._backend.time_limit
        if limit is None or self._store is None or self._control.reason:
            return  # without a store, a pause would lose everything
        demand = self._coordinator.dispatcher.demand()
        if reason := limit.objection(self._evaluator.simulators, demand, self._any_finished):
            self._control.hand_over(reason)

    def _take_events(self) -> None:
        for _ in range(self._events.qsize()):
            self._handle(self._events.get_nowait())

    def _dispatch(self, now: float) -> None:
        """Start the tasks that there is room for, and the method's computations."""
        backend, evaluator = self._backend, self._evaluator
        for flight in self._coordinator.dispatcher.take(backend.capacity, now):
            if backend.inline and flight.pool is not None and not self._events.empty():
                self._take_events()  # what ran in place must not wait behind an hour-long run
                self._save()
            if backend.inline or (flight.pool is None and not evaluator.isolate):
                self._events.put(self._interruptibly(self._execute, flight.task))
            else:
                backend.submit(flight.task)
        while self._graph.computations:
            computation = self._graph.computations.pop(0)
            if backend.inline:
                self._interruptibly(self._compute, computation)
            else:
                threading.Thread(target=self._compute, args=[computation], daemon=True).start()

    def _execute(self, task: Task) -> Event:
        if self._note:
            self._note.enter(task)
        try:
            return self._evaluator.execute(task)
        except LaunchError as error:
            return error
        finally:
            if self._note:
                self._note.leave()

    def _interruptibly(self, function: Callable[[Any], Any], argument: Any) -> Any:
        """Call a function in such a way that an urgent pause can break out of it."""
        self._control.interruptible = True
        try:
            if self._control.urgent:
                raise Interrupt
            return function(argument)
        finally:
            self._control.interruptible = False

    def _compute(self, computation: Computation) -> None:
        try:
            self._events.put(_Computed(computation, computation.function()))
        except Exception as error:
            self._events.put(error)

    def _handle(self, event: Event | _Computed) -> None:
        if isinstance(event, Outcome):
            self._any_finished = True
            self._coordinator.finished(event, time.time())
        elif isinstance(event, LaunchError):
            self._coordinator.lost(Lost(event.task, deaths=0))
            self._control.hand_over(str(event))
        elif isinstance(event, Lost):
            self._coordinator.lost(event, time.time())
        elif isinstance(event, _Computed):
            self._graph.computed(*event)
        else:
            raise event

    def _save(self) -> None:
        """Store the new records, and then let go of the solvers' receipts that they replace."""
        coordinator = self._coordinator
        records, self._graph.records = self._graph.records, []
        if self._store is not None:
            for record in records:
                self._store.append(record)
            self._store.commit(urgent=coordinator.needs_sync)
        self._evaluator.folders.acknowledge(coordinator.receipts)
        coordinator.needs_sync, coordinator.receipts = False, []

    def _salvage(self) -> None:
        """Store the results that have already arrived, however the loop has ended."""
        for _ in range(self._events.qsize()):
            if isinstance(event := self._events.get_nowait(), Outcome):
                with contextlib.suppress(Exception):  # the first reason to stop is the one told
                    self._coordinator.finished(event)
        self._save()
