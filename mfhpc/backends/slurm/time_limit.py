"""Decides whether the Slurm job that we run in has time for another run."""

import contextlib
import math
import threading
import time
from collections.abc import Mapping

from mfhpc.backends.messages import Demand
from mfhpc.backends.slurm import commands
from mfhpc.simulators import Simulator
from mfhpc.text import format_duration

_SLOWER = 1.5  # how much longer than the longest so far a run may take
_SPARE_SECONDS = 10.0  # to fetch a result before the job ends
# A job may try any run in this first share of its time, since the next would have little more.
# Until a run has finished in it, the share is larger: else a slow start would waste every job.
_FRESH_SHARE, _UNUSED_SHARE = 0.1, 0.5


def seconds_needed(longest: float, timeout: float | None) -> float:
    """Return the time to allow for one more run, given the longest so far.

    Until a run has been timed, only the timeout says what one may need.
    """
    bound = min(_SLOWER * longest, timeout or math.inf) if longest else timeout or 0
    return bound + _SPARE_SECONDS


class TimeLimit:
    """The time limit of a Slurm job, for which Slurm is asked again now and then."""

    def __init__(self, job: str, poll_seconds: float) -> None:
        self._job, self._poll_seconds = job, poll_seconds
        self._span: tuple[float, float] | None = None  # its start and its end
        self._asked = -math.inf

    def objection(
        self, simulators: Mapping[str, Simulator], demand: Mapping[str, Demand], used: bool
    ) -> str | None:
        """Return the reason why no more runs should start, or None.

        `used` says whether a run has finished in this job.
        """
        if self._asked == -math.inf:
            self._ask()
        elif time.monotonic() - self._asked > self._poll_seconds:
            self._asked = time.monotonic()
            threading.Thread(target=self._ask, daemon=True).start()
        if self._judge(simulators, demand, used) is None:
            return None
        self._ask()  # the limit may have been raised, or the job suspended
        return self._judge(simulators, demand, used)

    def _judge(
        self, simulators: Mapping[str, Simulator], demand: Mapping[str, Demand], used: bool
    ) -> str | None:
        if (span := self._span) is None:
            return None
        (start, end), now = span, time.time()
        if now - start < (_FRESH_SHARE if used else _UNUSED_SHARE) * (end - start):
            return None
        for model, work in demand.items():
            need = seconds_needed(work.longest, simulators[model].setting.timeout)
            if work.waiting and work.longest and need > end - now:
                return (
                    f"its job's time limit is near: a run of {model} may need "
                    f"{format_duration(need)}, and {format_duration(max(0, end - now))} are left"
                )
        return None

    def _ask(self) -> None:
        self._asked = time.monotonic()
        with contextlib.suppress(commands.SlurmError):
            job = commands.describe(self._job, commands.BRIEF_SECONDS)
            start, end = job.get("StartTime", ""), job.get("EndTime", "")
            limited = job.get("JobState") == "RUNNING" and start.isdigit() and end.isdigit()
            self._span = (int(start), int(end)) if limited else None
