"""Tracks which workers one model is known to work on, by what they have lately returned."""

import itertools
import math
from dataclasses import dataclass

from mfhpc.backends.messages import nodes_of

STREAK = 4  # errors in a row, after which a worker is suspect
_FIRST_REST_SECONDS, _LONGEST_REST_SECONDS = 0.5, 30.0
_MOST_NAMED = 64  # trusted workers that a task lists


@dataclass
class _Worker:
    worked: bool = False
    streak: int = 0  # errors since its last good run
    rests: int = 0  # in a row; each is twice as long as the last
    rests_until: float = -math.inf
    fault: str = ""  # the reason of its error at a sample that then worked elsewhere


class Health:
    """The recent record of each worker with one model.

    A suspect worker rests, and then gets one more task. A good run there clears it.
    """

    def __init__(self) -> None:
        self._workers: dict[str, _Worker] = {}  # the one with the latest good run comes last
        self._doubted: dict[str, _Worker] = {}  # those with a streak
        self.latest = ""  # the worker of the latest good run

    def __len__(self) -> int:
        return len(self._workers)

    def works(self, name: str) -> None:
        """Record a good run on a worker, which clears it of any doubt."""
        self._workers.pop(name, None)
        self._workers[name] = _Worker(worked=True)
        self._doubted.pop(name, None)
        self.latest = name

    def fails(self, name: str, errors: int, since: float, now: float, rest: bool = True) -> None:
        """Record a worker's errors in a task that went out at `since`, and rest it if suspect."""
        worker = self._doubted[name] = self._workers.setdefault(name, _Worker())
        worker.streak += errors
        if rest and worker.streak >= STREAK and since >= worker.rests_until:
            seconds = _FIRST_REST_SECONDS * (2 ** min(worker.rests, 16) - 1)
            worker.rests, worker.rests_until = (
                worker.rests + 1,
                now + min(seconds, _LONGEST_REST_SECONDS),
            )

    def accuse(self, name: str, reason: str) -> None:
        """Record that a doubted worker was at fault, since its sample then worked in a repeat."""
        if name in self._doubted:
            self._doubted[name].fault = reason

    def excuse(self, *names: str) -> None:
        """Lift the suspicion from these workers, or from all if none is named.

        Their errors were the samples', or came of an outage. A named worker that is known to be at
        fault is not excused.
        """
        for name in names or self._doubted:
            if (worker := self._doubted.get(name)) and not (names and worker.fault):
                self._doubted[name] = self._workers[name] = _Worker(worker.worked, streak=1)

    def is_trusted(self, name: str, streak: int = 0) -> bool:
        """Return whether a worker has had a good run, and at most `streak` errors since."""
        worker = self._workers.get(name)
        return worker is not None and worker.worked and worker.streak <= streak

    def trusted(self) -> frozenset[str]:
        names = (name for name in reversed(self._workers) if self.is_trusted(name))
        return frozenset(itertools.islice(names, _MOST_NAMED))

    def elsewhere(self, worker: str, alive: int) -> frozenset[str]:
        """Return the trusted workers on other nodes than those of `worker`.

        Deaths of workers are not reported here, so only the latest `alive` workers count.
        """
        nodes, latest = set(nodes_of(worker)), itertools.islice(reversed(self._workers), alive)
        names = (n for n in latest if self.is_trusted(n) and nodes.isdisjoint(nodes_of(n)))
        return frozenset(itertools.islice(names, _MOST_NAMED))

    def doubted(self) -> frozenset[str]:
        """Return the workers that have had an error since their last good run."""
        return frozenset(self._doubted)

    def suspects(self) -> frozenset[str]:
        """Return the workers that have had at least `STREAK` errors in a row."""
        return frozenset(name for name, w in self._doubted.items() if w.streak >= STREAK)

    def resting(self, now: float) -> frozenset[str]:
        return frozenset(name for name, w in self._doubted.items() if w.rests_until > now)

    def set_aside(self) -> dict[str, str]:
        """Return the suspects that are known to be at fault, each with its error."""
        return {n: w.fault for n, w in self._doubted.items() if w.fault and w.streak >= STREAK}
