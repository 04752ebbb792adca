"""Cuts steps into tasks and decides which go out next. It does no I/O."""

import itertools
import math
from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from mfhpc.arrays import Ints
from mfhpc.backends.messages import Capacity, Demand, Task
from mfhpc.campaign.core.graph import Step
from mfhpc.simulators import Simulator

# Samples that were in flight at this many deaths go out one task at a time, so that a sample
# which kills its worker cannot take the one queued behind it down too.
ISOLATION_DEATHS = 2
_PARTS = 16  # into which an isolated piece is cut
_PREFETCH_SECONDS = 0.5  # below this, the wait for the next task would show in the utilisation
_PREFETCH_DEPTH = 4  # so that the engine feeds its workers without waiting for us
_IN_PLACE_SECONDS = 0.005
_TASK_VALUES = 2**20
_OVERDUE = 10  # times the longest run so far
_LEAST_OVERDUE_SECONDS = 60.0
_GRACE_SECONDS = 15.0  # beyond a model's timeout
_REFUSALS_ELSEWHERE = 20  # after which a repeat may stay on the node where it failed


@dataclass(slots=True)
class Piece:
    """Samples of one step that wait for a worker, with counts of their earlier attempts."""

    step: Step
    samples: Ints
    tries: int = 0  # repeats that ended in an error, on a worker that was known to work
    early_repeats: int = 0  # repeats that went out before any run had worked
    deaths: int = 0  # attempts that ended with the worker
    role: Literal["first", "repeat", "control"] = "first"  # see `Triage`
    origin: str = ""  # the worker on which it first ended in an error
    elsewhere: frozenset[str] = frozenset()  # workers on other nodes, which a repeat prefers
    refusals: int = 0  # by workers that it did not suit
    overdue: int = 0  # attempts that took so long that their worker was given up

    def part(self, rows: Any) -> "Piece":
        return replace(self, samples=self.samples[rows])


class Placement(NamedTuple):
    """Where one model's tasks may go."""

    avoid: frozenset[str] = frozenset()
    healthy: frozenset[str] = frozenset()  # the only workers that may run repeats
    recently_failed: frozenset[str] = frozenset()  # the workers that repeats avoid
    halted: bool = False  # whether only control runs may go out
    # Control runs avoid these unhealthy workers, where a failure would not indicate an outage.
    excluded_from_control: frozenset[str] = frozenset()


@dataclass(slots=True)
class Flight:
    """A task that has gone out, and whose end has not been reported yet."""

    task: Task
    piece: Piece
    pool: str | None  # None if it runs in the coordinator
    cores: int
    since: float
    suspended: float = 0.0  # seconds for which this process has been suspended since then
    given_up: bool = False  # it still occupies its worker, but its samples were queued again


def _restrictions(piece: Piece, placement: Placement) -> tuple[frozenset[str], frozenset[str]]:
    """Return the workers that a piece's task must avoid, and those that it must keep to."""
    if piece.role == "control":
        return placement.avoid | placement.excluded_from_control, frozenset()
    if piece.role == "first" or not placement.healthy:
        return placement.avoid, frozenset()
    if piece.refusals < _REFUSALS_ELSEWHERE and (others := piece.elsewhere & placement.healthy):
        return placement.recently_failed | {piece.origin}, others
    return placement.recently_failed, placement.healthy


class RunTime:
    """A model's time for one run, weighted to recent runs."""

    def __init__(self) -> None:
        self.runs = 0
        self.seconds: float | None = None
        self.longest = 0.0
        self._weight = self._total = 0.0

    def observe(self, runs: int, seconds: float) -> None:
        self.runs += runs
        self.longest = max(self.longest, seconds / runs)
        self._weight, self._total = 0.98 * self._weight + runs, 0.98 * self._total + seconds
        self.seconds = max(self._total / self._weight, 1e-9)


class Dispatcher:
    """The samples that wait for a worker, by model, and the tasks that are in flight."""

    def __init__(self, simulators: Mapping[str, Simulator], batch_seconds: float) -> None:
        self._simulators, self._batch_seconds = simulators, batch_seconds
        # HF comes last: LF runs are the ones that make more work ready.
        self._order = sorted(simulators, key=lambda model: model == "hf")
        self._queues: dict[str, deque[Piece]] = {model: deque() for model in simulators}
        self._isolated: deque[Piece] = deque()
        self._isolated_task: int | None = None
        self._ids = itertools.count()
        self._tasks: Counter[str] = Counter()  # in flight, by pool
        self._cores: Counter[str] = Counter()
        self._overdue: dict[str, set[int]] = {model: set() for model in simulators}  # tasks
        self.flights: dict[int, Flight] = {}
        self.waiting = dict.fromkeys(simulators, 0)
        self.running = dict.fromkeys(simulators, 0)
        self.placements = dict.fromkeys(simulators, Placement())
        self.run_times = {model: RunTime() for model in simulators}

    def add(self, step: Step) -> None:
        self._queues[step.model].append(Piece(step, np.flatnonzero(step.todo)))
        self.waiting[step.model] += step.missing

    def again(self, piece: Piece) -> None:
        """Queue samples again, ahead of those that have not been sent yet.

        After `ISOLATION_DEATHS` worker deaths, they are split up and sent one task at a time.
        """
        self.waiting[piece.step.model] += len(piece.samples)
        if piece.deaths < ISOLATION_DEATHS:
            queue = self._queues[piece.step.model]
            # A control run keeps its place at the front.
            queue.insert(bool(queue) and queue[0].role == "control", piece)
            return
        batch = self._simulators[piece.step.model].batch
        calls = piece.samples // batch if batch else piece.samples
        if calls[0] == calls[-1]:  # one vectorised call is broken up only as a last resort
            calls = piece.samples if piece.deaths > ISOLATION_DEATHS else calls
        starts = np.flatnonzero(np.diff(calls, prepend=-1))
        cuts = starts[:: math.ceil(len(starts) / _PARTS)][1:]
        self._isolated.extend(replace(piece, samples=s) for s in np.split(piece.samples, cuts))

    def demand(self, draining: bool = False) -> dict[str, Demand]:
        return {
            model: Demand(
                0 if draining else self.waiting[model],
                self.running[model],
                times.seconds,
                times.longest,
                tuple(self._overdue[model]),
            )
            for model, times in self.run_times.items()
        }

    def take(self, capacity: Callable[[str], Capacity], now: float) -> list[Flight]:
        """Return the tasks to start now, which count as in flight from then on."""
        flights = []
        if self._isolated and self._isolated_task is None:
            room = capacity(self._isolated[0].step.model)
            if self._fits(self._isolated[0].step.model, room):
                flights.append(self._launch(self._isolated.popleft(), room.pool, now))
                self._isolated_task = flights[0].task.id
        for model in self._order:
            queue = self._queues[model]
            room, placement = capacity(model), self.placements[model]
            if placement.avoid:
                room = replace(room, workers=room.workers - len(placement.avoid))
            while self._has_work(model) and (not placement.halted or queue[0].role == "control"):
                if self._in_place(queue[0]):
                    flights.append(self._launch(queue.popleft(), None, now))
                elif self._fits(model, room):
                    flights.append(self._launch(self._cut(queue, room), room.pool, now))
                else:
                    break
        return flights

    def _has_work(self, model: str) -> bool:
        """Return whether samples of the model are waiting, after dropping any that are done.

        A worker that was given up may since have answered for the samples that come next.
        """
        queue = self._queues[model]
        while (
            queue and queue[0].overdue and not (todo := queue[0].step.todo[queue[0].samples]).all()
        ):
            self.waiting[model] -= int(np.count_nonzero(~todo))
            if len((rest := queue.popleft().part(todo)).samples):
                queue.appendleft(rest)
        return bool(queue)

    def give_up_overdue(self, now: float) -> None:
        """Queue the samples of overdue tasks again, since their worker may be frozen or cut off.

        If it is only slow, its result is still taken.

        A solver is not started twice by this: the next worker takes up the one that is running.
        """
        for flight in [f for f in self.flights.values() if not f.given_up and f.pool is not None]:
            piece, model = flight.piece, flight.task.model
            timeout, longest = (
                self._simulators[model].setting.timeout,
                self.run_times[model].longest,
            )
            usual = _OVERDUE * longest * len(piece.samples) if longest else math.inf
            limit = min(max(usual, _LEAST_OVERDUE_SECONDS), (timeout or math.inf) + _GRACE_SECONDS)
            if now - flight.since - flight.suspended > limit * 2**piece.overdue:
                self.running[model] -= len(piece.samples)
                flight.given_up = True
                self._overdue[model].add(flight.task.id)
                self.again(replace(piece, overdue=piece.overdue + 1, deaths=0))

    def _in_place(self, piece: Piece) -> bool:
        """Return whether a vectorised LF model can run the piece sooner than it could be sent."""
        model = piece.step.model
        simulator, seconds = self._simulators[model], self.run_times[model].seconds
        apart = simulator.setting.timeout or simulator.gpus or simulator.setting.memory
        if model == "hf" or not simulator.batch or apart or piece.deaths or piece.role != "first":
            return False
        return seconds is not None and seconds * len(piece.samples) < _IN_PLACE_SECONDS

    def _fits(self, model: str, room: Capacity) -> bool:
        """Return whether there is room for one more task of the model."""
        tasks, cores = self._tasks[room.pool], self._simulators[model].cores
        if tasks and not self._has_resources(model, room):
            return False
        if room.prefetch and self._may_prefetch(room):
            return tasks < _PREFETCH_DEPTH * room.workers
        # A run that is wider than the machine is still allowed, alone.
        return tasks < room.workers and (self._cores[room.pool] + cores <= room.cores or not tasks)

    def _has_resources(self, model: str, room: Capacity) -> bool:
        """Return whether the tasks in flight leave the model the GPUs and memory that it needs."""
        own = self._simulators[model]
        if not (own.gpus or own.setting.memory):
            return True
        beside = [f.task.model for f in self.flights.values() if f.pool == room.pool]
        together = [own, *(self._simulators[name] for name in beside)]
        gpus = sum(simulator.gpus or 0 for simulator in together)
        memory = sum(simulator.setting.memory or 0 for simulator in together)
        return gpus <= room.gpus and memory <= room.memory

    def _may_prefetch(self, room: Capacity) -> bool:
        """Return whether tasks may queue on the workers: all runs are short, and cores suffice."""
        busy = [model for model in self._order if self.waiting[model] or self.running[model]]
        widest = max(self._simulators[model].cores for model in busy)
        quick = all(
            (self.run_times[model].seconds or math.inf) < _PREFETCH_SECONDS for model in busy
        )
        return quick and widest * room.workers <= room.cores

    def _cut(self, queue: deque[Piece], room: Capacity) -> Piece:
        """Take the samples for one task from the front of the queue."""
        piece = queue[0]
        model, samples = piece.step.model, piece.samples
        run_times, batch = self.run_times[model], self._simulators[model].batch
        size = 1
        if run_times.seconds is not None:
            worthwhile = self._batch_seconds / run_times.seconds
            fair = max(self.waiting[model] / room.workers, worthwhile / 10)
            most = min(4 * run_times.runs, _TASK_VALUES / piece.step.u.shape[1])
            size = max(1, int(min(worthwhile, math.ceil(fair), most)))
        if batch and size < len(samples):  # a vectorised call is never divided
            size = int(np.searchsorted(samples, (samples[size - 1] // batch + 1) * batch))
        if size >= len(samples):
            return queue.popleft()
        piece.samples = samples[size:]
        return replace(piece, samples=samples[:size])

    def _launch(self, piece: Piece, pool: str | None, now: float) -> Flight:
        """Make the task for a piece, and count it as in flight."""
        step, n = piece.step, len(piece.samples)
        assert step.x is not None
        seconds = self.run_times[step.model].seconds
        task = Task(
            next(self._ids),
            step.model,
            step.name,
            piece.samples,
            step.x[piece.samples],
            gradient=step.gradient is not None,
            urgency=int(step.model != "hf"),
            seconds=seconds and seconds * n,
        )
        task.width = len(self._simulators[step.model].setting.outputs)
        task.width += task.gradient * task.x.shape[1]
        if pool is not None:
            task.avoid, task.only = _restrictions(piece, self.placements[step.model])
        flight = Flight(task, piece, pool, self._simulators[step.model].cores, now)
        self.flights[task.id] = flight
        self.waiting[step.model] -= n
        self._count(flight, 1)
        return flight

    def remove(self, task: int) -> Flight | None:
        """Forget a task that has ended. Return its flight, or None if it was reported before."""
        flight = self.flights.pop(task, None)
        if flight is not None:
            self._count(flight, -1)
            self._overdue[flight.task.model].discard(task)
            if task == self._isolated_task:
                self._isolated_task = None
        return flight

    def _count(self, flight: Flight, sign: int) -> None:
        if not flight.given_up:
            self.running[flight.task.model] += sign * len(flight.task.samples)
        if flight.pool is not None:
            self._tasks[flight.pool] += sign
            self._cores[flight.pool] += sign * flight.cores
