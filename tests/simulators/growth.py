"""Shows that a reader's time and memory grow no faster than its file."""

import contextlib
import time
import tracemalloc

from mfhpc import StudyError
from mfhpc.simulators import SimulationError
from tests.conftest import TIMED

_GROWTH = 16
_SLACK = 4  # a quadratic reader is _GROWTH times worse than a linear one


def assert_linear(read, path, text_of, size=1000):
    """`text_of(n)` is a file of n pieces, which `read(path)` reads or refuses."""

    def attempt():
        start = time.process_time()
        with contextlib.suppress(StudyError, SimulationError):
            read(path)
        return time.process_time() - start

    def cost(n):
        path.write_text(text_of(n))
        seconds = min(attempt(), attempt())
        tracemalloc.start()
        try:
            attempt()
            return seconds, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    (seconds, memory), (more_seconds, more_memory) = cost(size), cost(size * _GROWTH)
    assert not TIMED or more_seconds < _GROWTH * _SLACK * max(seconds, 2e-4)
    assert more_memory < _GROWTH * _SLACK * memory
