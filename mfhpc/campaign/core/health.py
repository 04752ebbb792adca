"""Tracks the health of each worker for one model, from the results of its recent runs."""

import itertools
import math
from dataclasses import dataclass

from mfhpc.backends.messages import nodes_of

UNHEALTHY_STREAK = 4  # errors in a row, after which a worker is unhealthy
_BACKOFF_UNIT_SECONDS, _MAX_BACKOFF_SECONDS = 0.5, 30.0
_MOST_NAMED = 64  # healthy workers that a task lists


@dataclass
class _Worker:
    worked: bool = False
    streak: int = 0  # errors since its last good run
    backoffs: int = 0  # in a row; each is about twice as long as the last
    backoff_until: float = -math.inf
    fault: str = ""  # the reason of its error at a sample that then worked elsewhere


class Health:
    """The recent results of each worker with one model.

    A worker is healthy if its last run was good, recently failed if it has had an error since, and
    also unhealthy after `UNHEALTHY_STREAK` errors in a row. An unhealthy worker backs off (it gets
    no tasks for a while), and then gets one more task. A good run makes it healthy again.
    """

    def __init__(self) -> None:
        self._workers: dict[str, _Worker] = {}  # the one with the latest good run comes last
        self._recently_failed: dict[str, _Worker] = {}  # those with a streak
        self.latest = ""  # the worker of the latest good run

    def __len__(self) -> int:
        return len(self._workers)

    def record_success(self, name: str) -> None:
        """Record a good run on a worker, which makes it healthy."""
        self._workers.pop(name, None)
        self._workers[name] = _Worker(worked=True)
        self._recently_failed.pop(name, None)
        self.latest = name

    def record_errors(
        self, name: str, errors: int, since: float, now: float, back_off: bool = True
    ) -> None:
        """Record a worker's errors in a task sent at `since`, and back off if it is unhealthy.

        A task that was sent before the last backoff ended does not start another.
        """
        worker = self._recently_failed[name] = self._workers.setdefault(name, _Worker())
        worker.streak += errors
        if back_off and worker.streak >= UNHEALTHY_STREAK and since >= worker.backoff_until:
            seconds = _BACKOFF_UNIT_SECONDS * (2 ** min(worker.backoffs, 16) - 1)
            worker.backoffs, worker.backoff_until = (
                worker.backoffs + 1,
                now + min(seconds, _MAX_BACKOFF_SECONDS),
            )

    def mark_faulty(self, name: str, reason: str) -> None:
        """Mark a recently failed worker as faulty, because its sample worked in a repeat."""
        if name in self._recently_failed:
            self._recently_failed[name].fault = reason

    def reset_streak(self, *names: str) -> None:
        """Set these workers back to one error and no backoff, or all failed ones if none is named.

        This is for errors that the samples or an outage caused. The workers still need a good run
        to be healthy. A named worker that is marked as faulty is left as it is.
        """
        for name in names or self._recently_failed:
            if (worker := self._recently_failed.get(name)) and not (names and worker.fault):
                self._recently_failed[name] = self._workers[name] = _Worker(worker.worked, streak=1)

    def is_healthy(self, name: str, streak: int = 0) -> bool:
        """Return whether a worker has had a good run, and at most `streak` errors since."""
        worker = self._workers.get(name)
        return worker is not None and worker.worked and worker.streak <= streak

    def healthy(self) -> frozenset[str]:
        """Return the workers whose last run was good, up to `_MOST_NAMED` of the most recent."""
        names = (name for name in reversed(self._workers) if self.is_healthy(name))
        return frozenset(itertools.islice(names, _MOST_NAMED))

    def elsewhere(self, worker: str, alive: int) -> frozenset[str]:
        """Return the healthy workers that share no node with `worker`.

        Deaths of workers are not reported here, so only the latest `alive` workers count.
        """
        nodes, latest = set(nodes_of(worker)), itertools.islice(reversed(self._workers), alive)
        names = (n for n in latest if self.is_healthy(n) and nodes.isdisjoint(nodes_of(n)))
        return frozenset(itertools.islice(names, _MOST_NAMED))

    def recently_failed(self) -> frozenset[str]:
        """Return the workers that have had an error since their last good run."""
        return frozenset(self._recently_failed)

    def unhealthy(self) -> frozenset[str]:
        """Return the workers that have had at least `UNHEALTHY_STREAK` errors in a row."""
        return frozenset(
            name for name, w in self._recently_failed.items() if w.streak >= UNHEALTHY_STREAK
        )

    def backing_off(self, now: float) -> frozenset[str]:
        return frozenset(name for name, w in self._recently_failed.items() if w.backoff_until > now)

    def set_aside(self) -> dict[str, str]:
        """Return the unhealthy workers that are marked as faulty, each with its error."""
        return {
            n: w.fault
            for n, w in self._recently_failed.items()
            if w.fault and w.streak >= UNHEALTHY_STREAK
        }
