"""Decides whether a failed run was caused by its sample or by a faulty machine.

The decision rests on other runs, never on the error's message. An error is first pending. Once a
run that began later has worked, the sample is repeated on a healthy worker (one whose last run was
good), on another node if possible. If it fails there too, the error is confirmed and the sample is
blamed: the error is final, and the model's `on_error` applies. If the repeat works, the first error
was a machine fault.

If no ordinary run is left to show that the machines work, a control run is made: a run of a sample
that has worked before.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Bools, Rows
from mfhpc.backends.messages import Unfit
from mfhpc.campaign.core.dispatch import Flight, Piece, Placement
from mfhpc.campaign.core.health import UNHEALTHY_STREAK, Health
from mfhpc.errors import CampaignError
from mfhpc.simulators import SimulationError
from mfhpc.study.model import ModelKeys

# Once a machine fault has been seen, a single failed repeat could be another such fault.
_REPEATS_AFTER_MACHINE_FAULT = 3
_OUTAGE_LIMIT_RUNS = 20  # an outage may last this many times the longest run
_OUTAGE_LIMIT_SECONDS = (60.0, 3600.0)  # lower and upper bounds on that limit
_JOINING_SECONDS = 60.0  # how long a model that has never worked waits for more workers


@dataclass(eq=False)
class PendingError:
    """Failed runs of one task, whose cause (the samples or the machine) is not yet known."""

    piece: Piece
    rows: Rows
    errors: list[SimulationError]  # one for each row
    task: int
    good_run_since: bool = False  # whether a run that began after these has worked
    confirmed_by: str = ""  # the worker whose failed repeat last counted in `piece.tries`


class _Outage(NamedTuple):
    """A period in which a model's control runs fail."""

    since: float
    seconds: float  # up to the latest control run, since it may end unseen during a backoff
    error: SimulationError  # of that run


class ModelStatus(NamedTuple):
    """A snapshot of one model's workers and runs."""

    workers: int
    growing: bool  # whether more are on their way
    waiting: int  # runs
    running: int
    asked: int  # runs that the method has requested
    has_control: bool  # whether any run of it is known to have worked
    seconds: float  # of its longest run


@dataclass
class TriageDecision:
    """What the coordinator is to do about one model's errors."""

    placement: Placement = field(default_factory=Placement)
    blame: list[PendingError] = field(default_factory=list)  # final errors: `on_error` applies
    repeat: list[PendingError] = field(default_factory=list)
    control: bool = False  # whether to make a control run
    broken: SimulationError | None = None  # if the model has never worked, and is given up
    outage: SimulationError | None = None  # if it has ceased to work, for too long


class Triage:
    """Keeps one model's pending errors, and decides which to repeat and which are final."""

    def __init__(self, keys: ModelKeys) -> None:
        self._keys, self.health = keys, Health()
        self.pending_errors: list[PendingError] = []
        # `_machine_fault_seen` is set when a repeat works or a control run fails. It is never
        # reset, because faults can be intermittent: good runs do not show that they are over.
        self._machine_fault_seen = self._control_in_flight = self._all_unhealthy = False
        self._outage: _Outage | None = None
        self._good_tasks = 0
        self._first_error_at = math.inf
        self._repeat_credits = 0  # a good run earns one; after a machine fault, a repeat costs one
        self._reasons: dict[str, str] = {}  # of each worker's last error

    @property
    def is_quiet(self) -> bool:
        """Whether no error is pending, no control run is in flight, and no worker is unhealthy."""
        return not (self.pending_errors or self._control_in_flight or self.health.unhealthy())

    @property
    def in_outage(self) -> bool:
        return self._outage is not None

    @property
    def _repeats_needed(self) -> int:
        """The number of repeats that must fail before an error is final.

        With on_error = "stop", only the user's `retries` are made. The error then goes into
        `TriageDecision.blame` like any other, but the coordinator pauses the campaign instead of
        recording it against the sample.
        """
        least = _REPEATS_AFTER_MACHINE_FAULT if self._machine_fault_seen else 1
        return max(self._keys.retries, 0 if self._keys.on_error == "stop" else least)

    def observe(
        self,
        flight: Flight,
        worker: str,
        rows: Rows,
        good: Bools,
        errors: dict[int, SimulationError],
        now: float,
        has_control: bool,
    ) -> None:
        """Update the worker's health and the pending errors from the rows of a finished task.

        `errors` are those that become pending, by row.
        """
        piece = flight.piece
        # This comes first, because these rows are about to change the worker's health.
        confirms = piece.role == "repeat" and self._can_confirm(worker)
        last_good = int(np.flatnonzero(good)[-1]) if good.any() else -1
        if good.any():
            self._record_success(piece, flight.task.id, worker, rows["started"][last_good])
        elif self._machine_fault_seen and piece.role != "repeat":
            self._undo_confirmations(None if piece.role == "control" else worker)
        if errors:
            self._reasons[worker] = errors[max(errors)].reason
            self._first_error_at = min(self._first_error_at, now)
        if piece.role == "control":
            self._control_ended(flight, worker, bool(good.any()), errors.get(0), now)
            return
        # A failed repeat that confirms an error normally does not count against the worker. After a
        # machine fault it does, so that each confirmation comes straight after a good run.
        streak = len(good) - 1 - last_good
        if streak and (self._machine_fault_seen or not confirms):
            self.health.record_errors(worker, streak, flight.since, now, back_off=has_control)
        self._hold(flight, worker, rows, errors, last_good, confirms)

    def _can_confirm(self, worker: str) -> bool:
        """Return whether a repeat that fails on this worker confirms the sample's error.

        The worker must be healthy. Until a machine fault is seen, one error since its last good run
        is allowed: a short repeat may have been queued there behind a task that then failed.
        """
        return self.health.is_healthy(worker, streak=0 if self._machine_fault_seen else 1)

    def _control_ended(
        self, flight: Flight, worker: str, worked: bool, error: SimulationError | None, now: float
    ) -> None:
        """Record the end of a control run. An error starts or extends an outage."""
        self._control_in_flight = False
        if not worked:
            self.health.record_errors(worker, UNHEALTHY_STREAK, flight.since, now)
        if error:
            self._machine_fault_seen = True
            since = self._outage.since if self._outage else now
            self._outage = _Outage(since, now - since, error)

    def _hold(
        self,
        flight: Flight,
        worker: str,
        rows: Rows,
        errors: dict[int, SimulationError],
        last_good: int,
        confirms: bool,
    ) -> None:
        """Add a task's errors to the pending ones.

        Those before and after its last good run are kept apart, since only the former are known to
        have been followed by a good run.
        """
        tries = flight.piece.tries + 1 if confirms else flight.piece.tries
        piece = replace(flight.piece, tries=tries, origin=flight.piece.origin or worker, refusals=0)
        confirmed_by = worker if confirms else ""
        before = [row for row in sorted(errors) if row < last_good]
        after = [row for row in sorted(errors) if row > last_good]
        for own, good_run_since in ((before, True), (after, False)):
            if own:
                part, why = replace(piece, samples=rows["sample"][own]), [errors[r] for r in own]
                self.pending_errors.append(
                    PendingError(part, rows[own], why, flight.task.id, good_run_since, confirmed_by)
                )

    def _undo_confirmations(self, worker: str | None) -> None:
        """Stop counting the latest failed repeats on `worker`, or on every worker if None.

        An ordinary run or a control run has failed since, so a machine fault may have caused them.
        A repeat that a good run has followed still counts.
        """
        for pending in self.pending_errors:
            if (
                pending.confirmed_by
                and worker in (None, pending.confirmed_by)
                and not pending.good_run_since
            ):
                pending.piece.tries, pending.confirmed_by = pending.piece.tries - 1, ""

    def _record_success(self, piece: Piece, task: int, worker: str, started: float) -> None:
        """Record a good run, which ends any outage and lets earlier errors be repeated."""
        if self._all_unhealthy:
            self.health.reset_streak()
        self.health.record_success(worker)
        self._good_tasks += 1
        self._repeat_credits = min(self._repeat_credits + 1, len(self.health))
        self._outage, self._all_unhealthy = None, False
        if piece.role == "repeat":
            self._machine_fault_seen = True
            self.health.mark_faulty(piece.origin, self._reasons.get(piece.origin, ""))
        for pending in self.pending_errors:
            # Both the task number and the start time must be later, since clocks differ and queues
            # reorder tasks. The start is NaN for a run that killed its worker. Unlike `>`, `not <=`
            # is true for NaN, so the task number alone then decides.
            later = task > pending.task and not started <= pending.rows["started"][-1]
            pending.good_run_since |= later or piece.role == "control"

    def control_lost(self) -> None:
        """Record that a control run's worker died, so that another control run may be made."""
        self._control_in_flight = False

    def decide(self, status: ModelStatus, now: float) -> TriageDecision:
        """Return what to do now about the pending errors, and where the model's tasks may go."""
        self.pending_errors = [
            p for p in self.pending_errors if p.piece.step.todo[p.piece.samples].any()
        ]
        idle = not (status.waiting or status.running)
        # More workers are awaited for a while, since the first may all be on one bad node.
        awaiting_workers = status.growing and now < self._first_error_at + _JOINING_SECONDS
        if not (self._good_tasks or awaiting_workers) and len(self.health) >= status.workers:
            self._stop_if_unfit()
        if not status.has_control:
            return self._without_control(status, idle, awaiting_workers)
        health = self.health
        unhealthy, backing_off = health.unhealthy(), health.backing_off(now)
        # If every worker is unhealthy, this may be an outage, and only control runs go out.
        self._all_unhealthy = 0 < len(unhealthy) >= min(len(health), status.workers or len(health))
        excluded_from_control = frozenset() if self._all_unhealthy else unhealthy
        placement = Placement(
            backing_off,
            health.healthy(),
            health.recently_failed(),
            self._all_unhealthy,
            excluded_from_control,
        )
        decision = TriageDecision(
            placement, self._take_confirmed(idle), self._take_repeats(status, idle)
        )
        stuck = self._all_unhealthy or (idle and self.pending_errors and not decision.repeat)
        if stuck and not self._control_in_flight and len(backing_off) < max(status.workers, 1):
            decision.control = self._control_in_flight = True
        outage_limit = np.clip(_OUTAGE_LIMIT_RUNS * status.seconds, *_OUTAGE_LIMIT_SECONDS)
        if self._outage and self._outage.seconds > outage_limit and not status.running:
            decision.outage = self._outage.error
        return decision

    def _stop_if_unfit(self) -> None:
        """Raise `CampaignError` if a pending error says that a worker cannot load the models.

        This is called only while no run has worked, so the setup of all workers is taken to be
        wrong.
        """
        for pending in self.pending_errors:
            # The first error is enough: such a worker gives the same one for every row of a task.
            if isinstance(pending.errors[0], Unfit):
                raise CampaignError(pending.errors[0].reason)

    def _take_confirmed(self, idle: bool) -> list[PendingError]:
        """Remove and return the pending errors for which enough repeats have failed.

        A good run must also follow the last repeat, to rule out an outage. That is skipped if no
        repeats are needed, or if the model is idle and nothing points to a machine fault.
        """
        skip_good_run = not self._repeats_needed or (
            idle and not (self._machine_fault_seen or self._all_unhealthy)
        )
        confirmed = [
            p
            for p in self.pending_errors
            if p.piece.tries >= self._repeats_needed and (p.good_run_since or skip_good_run)
        ]
        for pending in confirmed:
            self.health.reset_streak(pending.piece.origin)
        self._remove(confirmed)
        return confirmed

    def _take_repeats(self, status: ModelStatus, idle: bool) -> list[PendingError]:
        """Remove and return the pending errors to repeat now.

        If other nodes have healthy workers, a repeat waits until one of them has made the latest
        good run (or the model is idle). That worker has just finished a task, so it can take the
        repeat at once.

        Once a machine fault has been seen, a failed repeat costs its worker its healthy status, and
        a second one there would confirm nothing. So each repeat needs a credit from a good run.
        """
        healthy = self.health.healthy()
        # Until there are as many good tasks as workers, other nodes may not have answered yet.
        early = self._good_tasks < status.workers
        if not healthy or (early and not idle):
            return []
        good_run_since = [pending for pending in self.pending_errors if pending.good_run_since]
        origins = {pending.piece.origin for pending in good_run_since}
        elsewhere = {origin: self.health.elsewhere(origin, status.workers) for origin in origins}
        due = [
            pending
            for pending in good_run_since
            if idle
            or not (others := elsewhere[pending.piece.origin])
            or self.health.latest in others
        ]
        if self._machine_fault_seen:
            due = due[: min(self._repeat_credits, len(healthy))]
            self._repeat_credits -= len(due)
        self._remove(due)
        return [
            replace(p, piece=replace(p.piece, role="repeat", elsewhere=elsewhere[p.piece.origin]))
            for p in due
        ]

    def _remove(self, pending_errors: list[PendingError]) -> None:
        gone = set(pending_errors)
        self.pending_errors = [pending for pending in self.pending_errors if pending not in gone]

    def _without_control(
        self, status: ModelStatus, idle: bool, awaiting_workers: bool
    ) -> TriageDecision:
        """Decide for a model that has never worked, and so has no sample for a control run.

        The model itself may be broken, but each worker gets a try before it is given up.
        """
        if not self.pending_errors:
            return TriageDecision()
        errors = sum(len(pending.rows) for pending in self.pending_errors)
        all_tried = len(self.health) >= status.workers
        limit = (
            min(self._keys.give_up_after, status.asked) if self._repeats_needed else 1
        )  # 0: no limit
        # One bad worker fails fast, and could reach the limit before the others had answered.
        halted = 0 < limit * (1 if all_tried else status.workers) <= errors
        placement = Placement(halted=halted)
        more_to_come = status.running or not (idle or halted)
        if self._repeats_needed and (more_to_come or (awaiting_workers and all_tried)):
            return TriageDecision(placement)
        if repeats := self._take_early_repeats(all_tried):
            avoid = frozenset() if all_tried else self.health.recently_failed()
            return TriageDecision(Placement(avoid), repeat=repeats)
        self._stop_if_unfit()
        if self._keys.on_error != "stop" and 0 < limit <= errors:
            return TriageDecision(placement, broken=self.pending_errors[0].errors[0])
        blame, self.pending_errors = self.pending_errors, []
        return TriageDecision(placement, blame=blame)

    def _take_early_repeats(self, all_tried: bool) -> list[PendingError]:
        """Remove and return the pending errors to repeat although no run has worked yet.

        Such a repeat confirms nothing if it fails. It honours `retries`, and gives untried workers
        a task.
        """
        least = 1 if self._repeats_needed and not all_tried else 0
        tries = max(self._keys.retries, least)
        again = [pending for pending in self.pending_errors if pending.piece.early_repeats < tries]
        self._remove(again)
        return [
            replace(p, piece=replace(p.piece, early_repeats=p.piece.early_repeats + 1))
            for p in again
        ]
