"""Tells a sample's error from trouble with a machine, by evidence and not by its message.

An error is held back. Once a run that began later has worked, it is repeated on a worker whose
last run was good. Only if it fails there too is the sample blamed. Where no ordinary run is left to
give that evidence, a control run does: a sample that is known to work.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Bools, Rows
from mfhpc.campaign.core.dispatch import Flight, Piece, Placement
from mfhpc.campaign.core.health import STREAK, Health
from mfhpc.simulators import SimulationError
from mfhpc.study.model import ModelKeys

_REPEATS_AFTER_TROUBLE = 3  # once machines have been seen to fail, one repeat could meet that again
_PATIENCE_RUNS = 20  # an outage may last so many times the longest run, ...
_PATIENCE_SECONDS = (60.0, 3600.0)  # ... within this range


@dataclass(eq=False)
class Doubt:
    """Errors that are not yet blamed on their samples."""

    piece: Piece
    rows: Rows
    errors: list[SimulationError]  # one for each row
    task: int
    followed: bool = False  # by a good run that began later
    witness: str = ""  # the worker whose error was last counted against the samples


class Standing(NamedTuple):
    """Of one model, now."""

    workers: int
    waiting: int  # runs
    running: int
    asked: int
    has_control: bool  # whether any run of it is known to have worked
    seconds: float  # of its longest run


@dataclass
class Orders:
    placement: Placement = field(default_factory=Placement)
    blame: list[Doubt] = field(default_factory=list)
    repeat: list[Doubt] = field(default_factory=list)
    control: bool = False  # whether to make a control run
    broken: SimulationError | None = None  # if the model has never worked, and is given up
    outage: SimulationError | None = None  # if it has ceased to work, for too long


class Triage:
    """For one model."""

    def __init__(self, keys: ModelKeys) -> None:
        self._keys, self.health = keys, Health()
        self.doubts: list[Doubt] = []
        self._troubled = self._controlling = self._stalled = False
        self._outage: tuple[float, SimulationError] | None = None  # since when, and the last error
        self._fresh = 0  # good runs that no repeat has followed yet
        self._reasons: dict[str, str] = {}  # of each worker's last error

    @property
    def is_quiet(self) -> bool:
        return not (self.doubts or self._controlling or self.health.suspects())

    @property
    def in_outage(self) -> bool:
        return self._outage is not None

    @property
    def _needed(self) -> int:
        """Repeats that must fail. With on_error = "stop" the user judges, and none is blamed."""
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
        """The rows that a worker has returned. `errors` are to be held, and are by row."""
        piece, task, health = flight.piece, flight.task.id, self.health
        # A short task may wait on its worker behind another, which has failed in the meantime.
        conclusive = piece.role == "repeat" and health.is_trusted(worker, int(not self._troubled))
        last = int(np.flatnonzero(good)[-1]) if good.any() else -1
        if last >= 0:
            self._works(piece, task, worker, rows["started"][last])
        if errors:
            self._reasons[worker] = errors[max(errors)].reason
        if last < 0 and self._troubled and piece.role != "repeat":
            self._retract(None if piece.role == "control" else worker)
        if piece.role == "control":
            self._controlling = False
            if last < 0:
                health.fails(worker, STREAK, flight.since, now)
            if errors:
                self._troubled, self._outage = True, ((self._outage or (now,))[0], errors[0])
            return
        # After trouble, each repeat that counts must come straight after a good run.
        if (since := len(good) - 1 - last) and (self._troubled or not conclusive):
            health.fails(worker, since, flight.since, now, rest=has_control)
        held = replace(piece, tries=piece.tries + conclusive, origin=piece.origin or worker)
        for followed in (True, False):
            if own := [row for row in sorted(errors) if (row < last) == followed]:
                part = replace(held, samples=rows["sample"][own], refusals=0)
                why, witness = [errors[row] for row in own], worker * conclusive
                self.doubts.append(Doubt(part, rows[own], why, task, followed, witness))

    def _retract(self, worker: str | None) -> None:
        """This worker, or else any, has failed again. Its repeats may have met new trouble."""
        for doubt in self.doubts:
            if doubt.witness and worker in (None, doubt.witness) and not doubt.followed:
                doubt.piece.tries, doubt.witness = doubt.piece.tries - 1, ""

    def _works(self, piece: Piece, task: int, worker: str, started: float) -> None:
        if self._stalled:
            self.health.excuse()
        self.health.works(worker)
        self._fresh = min(self._fresh + 1, len(self.health))
        self._outage, self._stalled = None, False
        if piece.role == "repeat":
            self._troubled = True
            self.health.accuse(piece.origin, self._reasons.get(piece.origin, ""))
        for doubt in self.doubts:
            # The task's number and the start must both say so, since clocks and queues can mislead.
            later = task > doubt.task and not started <= doubt.rows["started"][-1]
            doubt.followed |= later or piece.role == "control"

    def _is_dear(self, doubt: Doubt) -> bool:
        """Whether its repeat is likely to fail, and to use up the trust in a worker."""
        return self._troubled and doubt.piece.tries > 0

    def control_lost(self) -> None:
        self._controlling = False

    def decide(self, standing: Standing, now: float) -> Orders:
        self.doubts = [d for d in self.doubts if d.piece.step.todo[d.piece.samples].any()]
        dry = not (standing.waiting or standing.running)
        if not standing.has_control:
            return self._without_control(standing, dry)
        health, held = self.health, list[Doubt]()
        suspects, trusted, resting = health.suspects(), health.trusted(), health.resting(now)
        self._stalled = 0 < suspects >= min(len(health), standing.workers or len(health))
        orders = Orders(Placement(resting, trusted, health.doubted(), self._stalled))
        calm = dry and not (self._troubled or self._stalled)
        for doubt in self.doubts:
            if doubt.piece.tries >= self._needed and (doubt.followed or calm or not self._needed):
                orders.blame.append(doubt)
                health.excuse(doubt.piece.origin)
            elif doubt.followed and trusted and (self._fresh or not self._is_dear(doubt)):
                self._fresh -= self._is_dear(doubt)
                orders.repeat.append(replace(doubt, piece=replace(doubt.piece, role="repeat")))
            else:
                held.append(doubt)
        self.doubts = held
        stuck = self._stalled or (dry and held and not orders.repeat)
        if stuck and not self._controlling and len(resting) < max(standing.workers, 1):
            orders.control = self._controlling = True
        patience = np.clip(_PATIENCE_RUNS * standing.seconds, *_PATIENCE_SECONDS)
        if self._outage and now - self._outage[0] > patience and not standing.running:
            orders.outage = self._outage[1]
        return orders

    def _without_control(self, standing: Standing, dry: bool) -> Orders:
        """Nothing has worked yet, so the model itself may be broken. Each worker gets a try."""
        keys, orders = self._keys, Orders()
        errors, untried = sum(len(d.rows) for d in self.doubts), standing.workers - len(self.health)
        most = min(keys.give_up_after, standing.asked) if self._needed else 1
        enough = most > 0 and errors >= most * (standing.workers if untried > 0 else 1)
        orders.placement = Placement(halted=enough and bool(self.doubts))
        if not self.doubts or (self._needed and (standing.running or not (dry or enough))):
            return orders
        # Such a repeat shows nothing if it fails, but it gives the user's retries their chance.
        tries = max(keys.retries, untried > 0 and bool(self._needed))
        again = [doubt for doubt in self.doubts if doubt.piece.blind < tries]
        if again:
            orders.repeat = [
                replace(d, piece=replace(d.piece, blind=d.piece.blind + 1)) for d in again
            ]
            orders.placement = Placement(self.health.doubted() if untried > 0 else frozenset())
        elif keys.on_error != "stop" and 0 < most <= errors:
            orders.broken = self.doubts[0].errors[0]
            return orders
        else:
            orders.blame = self.doubts
        self.doubts = [doubt for doubt in self.doubts if doubt not in (again or self.doubts)]
        return orders
