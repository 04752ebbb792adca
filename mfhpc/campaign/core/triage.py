"""Tells a sample's error from trouble with a machine, by evidence and not by its message.

An error is held back. Once a run that began later has worked, it is repeated on a worker whose
last run was good, and on another node if it can be. Only if it fails there too is the sample
blamed. Where no ordinary run is left to give that evidence, a control run does: a sample that is
known to work.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Bools, Rows
from mfhpc.backends.messages import Unfit
from mfhpc.campaign.core.dispatch import Flight, Piece, Placement
from mfhpc.campaign.core.health import STREAK, Health
from mfhpc.errors import CampaignError
from mfhpc.simulators import SimulationError
from mfhpc.study.model import ModelKeys

_REPEATS_AFTER_TROUBLE = 3  # once machines have been seen to fail, one repeat could meet that again
_PATIENCE_RUNS = 20  # an outage may last so many times the longest run
_PATIENCE_SECONDS = (60.0, 3600.0)  # the least and the most that this allows
_JOINING_SECONDS = 60.0  # how long a model that has never worked waits for more workers


@dataclass(eq=False)
class Doubt:
    """Errors that are not yet blamed on their samples."""

    piece: Piece
    rows: Rows
    errors: list[SimulationError]  # one for each row
    task: int
    followed: bool = False  # by a good run that began later
    witness: str = ""  # the worker whose error was last counted against the samples


class _Outage(NamedTuple):
    """A period in which a model's control runs fail."""

    since: float
    seconds: float  # until the latest control run, since it may be over while the workers rest
    error: SimulationError  # of that run


class Standing(NamedTuple):
    """The present state of one model's workers and runs."""

    workers: int
    growing: bool  # whether more are on their way
    waiting: int  # runs
    running: int
    asked: int
    has_control: bool  # whether any run of it is known to have worked
    seconds: float  # of its longest run


@dataclass
class Orders:
    """What the coordinator is to do about one model's errors."""

    placement: Placement = field(default_factory=Placement)
    blame: list[Doubt] = field(default_factory=list)
    repeat: list[Doubt] = field(default_factory=list)
    control: bool = False  # whether to make a control run
    broken: SimulationError | None = None  # if the model has never worked, and is given up
    outage: SimulationError | None = None  # if it has ceased to work, for too long


class Triage:
    """Holds one model's errors, and decides which to repeat and which to blame on their samples."""

    def __init__(self, keys: ModelKeys) -> None:
        self._keys, self.health = keys, Health()
        self.doubts: list[Doubt] = []
        self._troubled = self._controlling = self._stalled = False
        self._outage: _Outage | None = None
        self._good_tasks = 0
        self._first_error = math.inf  # when it came
        self._fresh = 0  # good runs that no repeat has followed yet
        self._reasons: dict[str, str] = {}  # of each worker's last error

    @property
    def is_quiet(self) -> bool:
        """Whether no error is held, no control run is out, and no worker is suspect."""
        return not (self.doubts or self._controlling or self.health.suspects())

    @property
    def in_outage(self) -> bool:
        return self._outage is not None

    @property
    def _needed(self) -> int:
        """The number of repeats that must fail before a sample is blamed.

        With on_error = "stop" the user judges, and none is blamed.
        """
        least = _REPEATS_AFTER_TROUBLE if self._troubled else 1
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
        """Take in the rows that a worker has returned. `errors` are those to hold, by row."""
        piece = flight.piece
        # This is asked first, since these very rows change the trust in the worker.
        conclusive = piece.role == "repeat" and self._can_witness(worker)
        last_good = int(np.flatnonzero(good)[-1]) if good.any() else -1
        if good.any():
            self._works(piece, flight.task.id, worker, rows["started"][last_good])
        elif self._troubled and piece.role != "repeat":
            self._retract(None if piece.role == "control" else worker)
        if errors:
            self._reasons[worker] = errors[max(errors)].reason
            self._first_error = min(self._first_error, now)
        if piece.role == "control":
            self._control_ended(flight, worker, bool(good.any()), errors.get(0), now)
            return
        # A repeat that fails speaks against its sample, and not against the worker. But after
        # trouble, each repeat that counts must come straight after a good run.
        streak = len(good) - 1 - last_good
        if streak and (self._troubled or not conclusive):
            self.health.fails(worker, streak, flight.since, now, rest=has_control)
        self._hold(flight, worker, rows, errors, last_good, conclusive)

    def _can_witness(self, worker: str) -> bool:
        """Return whether a repeat that fails on this worker counts against the sample.

        Until there is trouble, one error is let pass: a short repeat may have waited on its worker
        behind another task, which has failed in the meantime.
        """
        return self.health.is_trusted(worker, streak=0 if self._troubled else 1)

    def _control_ended(
        self, flight: Flight, worker: str, worked: bool, error: SimulationError | None, now: float
    ) -> None:
        self._controlling = False
        if not worked:
            self.health.fails(worker, STREAK, flight.since, now)
        if error:
            self._troubled = True
            since = self._outage.since if self._outage else now
            self._outage = _Outage(since, now - since, error)

    def _hold(
        self,
        flight: Flight,
        worker: str,
        rows: Rows,
        errors: dict[int, SimulationError],
        last_good: int,
        conclusive: bool,
    ) -> None:
        """Hold a task's errors: one doubt for those that a good run followed, one for the rest."""
        tries = flight.piece.tries + 1 if conclusive else flight.piece.tries
        piece = replace(flight.piece, tries=tries, origin=flight.piece.origin or worker, refusals=0)
        witness = worker if conclusive else ""
        before = [row for row in sorted(errors) if row < last_good]
        after = [row for row in sorted(errors) if row > last_good]
        for own, followed in ((before, True), (after, False)):
            if own:
                part, why = replace(piece, samples=rows["sample"][own]), [errors[r] for r in own]
                self.doubts.append(Doubt(part, rows[own], why, flight.task.id, followed, witness))

    def _retract(self, worker: str | None) -> None:
        """Discount the failed repeats on a worker that has failed again, or on any if None.

        Those repeats may have met new trouble with the machine.
        """
        for doubt in self.doubts:
            if doubt.witness and worker in (None, doubt.witness) and not doubt.followed:
                doubt.piece.tries, doubt.witness = doubt.piece.tries - 1, ""

    def _works(self, piece: Piece, task: int, worker: str, started: float) -> None:
        """Record a good run, which ends any outage and is evidence about the errors before it."""
        if self._stalled:
            self.health.excuse()
        self.health.works(worker)
        self._good_tasks += 1
        self._fresh = min(self._fresh + 1, len(self.health))
        self._outage, self._stalled = None, False
        if piece.role == "repeat":
            self._troubled = True
            self.health.accuse(piece.origin, self._reasons.get(piece.origin, ""))
        for doubt in self.doubts:
            # The task's number and the start must both say so, since clocks and queues can mislead.
            later = task > doubt.task and not started <= doubt.rows["started"][-1]
            doubt.followed |= later or piece.role == "control"

    def control_lost(self) -> None:
        self._controlling = False

    def decide(self, standing: Standing, now: float) -> Orders:
        """Return what to do now about the held errors, and where the model's tasks may go."""
        self.doubts = [d for d in self.doubts if d.piece.step.todo[d.piece.samples].any()]
        dry = not (standing.waiting or standing.running)
        # The workers that came first may all be on one bad node.
        awaited = standing.growing and now < self._first_error + _JOINING_SECONDS
        if not (self._good_tasks or awaited) and len(self.health) >= standing.workers:
            self._stop_if_unfit()
        if not standing.has_control:
            return self._without_control(standing, dry, awaited)
        health = self.health
        suspects, resting = health.suspects(), health.resting(now)
        self._stalled = 0 < len(suspects) >= min(len(health), standing.workers or len(health))
        shunned = frozenset() if self._stalled else suspects
        placement = Placement(resting, health.trusted(), health.doubted(), self._stalled, shunned)
        orders = Orders(placement, self._take_proven(dry), self._take_repeats(standing, dry))
        stuck = self._stalled or (dry and self.doubts and not orders.repeat)
        if stuck and not self._controlling and len(resting) < max(standing.workers, 1):
            orders.control = self._controlling = True
        patience = np.clip(_PATIENCE_RUNS * standing.seconds, *_PATIENCE_SECONDS)
        if self._outage and self._outage.seconds > patience and not standing.running:
            orders.outage = self._outage.error
        return orders

    def _stop_if_unfit(self) -> None:
        """Raise `CampaignError` if a held error says that a worker cannot load the models.

        No worker has shown that it can do better, so the fault is in how all were set up.
        """
        for doubt in self.doubts:
            if isinstance(doubt.errors[0], Unfit):
                raise CampaignError(doubt.errors[0].reason)

    def _take_proven(self, dry: bool) -> list[Doubt]:
        """Remove and return the doubts that have had their repeats.

        After trouble, a good run must follow the last repeat.
        """
        calm = not self._needed or (dry and not (self._troubled or self._stalled))
        proven = [d for d in self.doubts if d.piece.tries >= self._needed and (d.followed or calm)]
        for doubt in proven:
            self.health.excuse(doubt.piece.origin)
        self._forget(proven)
        return proven

    def _take_repeats(self, standing: Standing, dry: bool) -> list[Doubt]:
        """Remove and return the doubts to repeat now.

        Each waits for a good run on another node, if there is one: that worker is free now.

        After trouble, a repeat that fails uses up the trust in its worker. So no more go out than
        good runs have come in, or they could keep one another from ever counting.
        """
        trusted = self.health.trusted()
        early = self._good_tasks < standing.workers  # other nodes may not have answered yet
        if not trusted or (early and not dry):
            return []
        followed = [doubt for doubt in self.doubts if doubt.followed]
        origins = {doubt.piece.origin for doubt in followed}
        elsewhere = {origin: self.health.elsewhere(origin, standing.workers) for origin in origins}
        due = [
            doubt
            for doubt in followed
            if dry or not (others := elsewhere[doubt.piece.origin]) or self.health.latest in others
        ]
        if self._troubled:
            due = due[: min(self._fresh, len(trusted))]
            self._fresh -= len(due)
        self._forget(due)
        return [
            replace(d, piece=replace(d.piece, role="repeat", elsewhere=elsewhere[d.piece.origin]))
            for d in due
        ]

    def _forget(self, doubts: list[Doubt]) -> None:
        gone = set(doubts)
        self.doubts = [doubt for doubt in self.doubts if doubt not in gone]

    def _without_control(self, standing: Standing, dry: bool, awaited: bool) -> Orders:
        """Decide for a model of which no run has worked yet.

        The model itself may be broken, but each worker gets a try.
        """
        if not self.doubts:
            return Orders()
        errors = sum(len(doubt.rows) for doubt in self.doubts)
        all_tried = len(self.health) >= standing.workers
        limit = min(self._keys.give_up_after, standing.asked) if self._needed else 1  # 0: no limit
        # One bad worker fails fast, and could reach the limit before the others had answered.
        halted = 0 < limit * (1 if all_tried else standing.workers) <= errors
        placement = Placement(halted=halted)
        more_to_come = standing.running or not (dry or halted)
        if self._needed and (more_to_come or (awaited and all_tried)):
            return Orders(placement)
        if repeats := self._take_blind_repeats(all_tried):
            avoid = frozenset() if all_tried else self.health.doubted()
            return Orders(Placement(avoid), repeat=repeats)
        self._stop_if_unfit()
        if self._keys.on_error != "stop" and 0 < limit <= errors:
            return Orders(placement, broken=self.doubts[0].errors[0])
        blame, self.doubts = self.doubts, []
        return Orders(placement, blame=blame)

    def _take_blind_repeats(self, all_tried: bool) -> list[Doubt]:
        """Remove and return the doubts to repeat although no run has worked yet.

        They show nothing if they fail, but give `retries` and untried workers their chance.
        """
        least = 1 if self._needed and not all_tried else 0
        tries = max(self._keys.retries, least)
        again = [doubt for doubt in self.doubts if doubt.piece.blind < tries]
        self._forget(again)
        return [replace(d, piece=replace(d.piece, blind=d.piece.blind + 1)) for d in again]
