"""A clock that stands still while its process does, as in a job that Slurm has suspended."""

import os
import threading
import time
import weakref

TICK_SECONDS = 0.25
_GAP_SECONDS = 1.0  # a longer silence, in which the process computed nothing, is a suspension


class RunningClock:
    """A clock that leaves out the time for which its process was suspended.

    No signal tells of SIGSTOP, so call `now` once a tick, or else call `keep_ticking`.
    """

    def __init__(self) -> None:
        self.stopped = 0.0  # seconds in all
        self._ticked, self._computed = time.perf_counter(), _cpu_seconds()
        self._lock = threading.Lock()

    def now(self) -> float:
        wall = time.perf_counter()
        if wall - self._ticked >= TICK_SECONDS:
            with self._lock:
                wall, computed = time.perf_counter(), _cpu_seconds()
                # A model that holds the GIL silences the ticks too, but it uses the processor.
                gap = wall - self._ticked - (computed - self._computed)
                if gap > _GAP_SECONDS:
                    self.stopped += gap - TICK_SECONDS
                self._ticked, self._computed = wall, computed
        return wall - self.stopped

    def keep_ticking(self) -> None:
        """Read the clock once a tick on a thread, for as long as anybody holds the clock."""
        reference = weakref.ref(self)
        threading.Thread(target=_tick, args=[reference], daemon=True, name="mfhpc-clock").start()


def _tick(reference: "weakref.ref[RunningClock]") -> None:
    while clock := reference():
        clock.now()
        del clock
        time.sleep(TICK_SECONDS)


def _cpu_seconds() -> float:
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system
