"""Models that sleep or do nothing, and the measures of a schedule. Workers import this."""

import heapq
import math
import time
from collections.abc import Sequence

import numpy as np

SIGMA = 0.75


def duration(z: float, mean: float) -> float:
    """Lognormal, for a standard normal z."""
    return mean * math.exp(SIGMA * z - SIGMA**2 / 2)


def nap(seconds: float) -> tuple[float, float]:
    start = time.time()
    if seconds:
        time.sleep(seconds)
    return start, time.time()


def sleeper(x: np.ndarray) -> float:
    time.sleep(duration(x[0], 0.2))
    return 1.0


def slow_quadratic(x: np.ndarray) -> float:
    rng = np.random.default_rng(x.view(np.uint64))
    time.sleep(duration(rng.standard_normal(), 1.0))
    return (x[0] - 2) ** 2 + (x[1] - 2) ** 2 - (x[0] + x[1] - 1) ** 2 / 2 + 3


def nothing(x: np.ndarray) -> float:
    return 1.0


def cheap(x: np.ndarray) -> np.ndarray:
    return 7 - x.sum(axis=1)


def span(starts: np.ndarray, seconds: np.ndarray) -> float:
    """From the first start to the last end."""
    return float((starts + seconds).max() - starts.min())


def ideal_span(seconds: Sequence[float] | np.ndarray, workers: int) -> float:
    """Of the runs in their order, each begun the moment that a worker is free."""
    free = [0.0] * workers
    for length in seconds:
        heapq.heapreplace(free, free[0] + length)
    return max(free)
