"""Runs subset simulation on a function that costs next to nothing, such as a surrogate."""

import math
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling.context import Runs
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.rare_states import RareStates
from mfhpc.sampling.subset.levels import Pass

_MOST_LEVELS = 16  # These reach a probability of 1e-14.

T = TypeVar("T")


class _FunctionSampler:
    """A `Sampler` that calls a function at once, in place of running a model."""

    def __init__(self, rng: np.random.Generator, dim: int, g: Callable[[Floats], Floats]) -> None:
        self._rng, self.dim, self._g = rng, dim, g
        self.rare_states = RareStates(np.empty((0, dim)), np.empty(0), np.empty(0))

    def rng(self, name: str) -> np.random.Generator:
        return self._rng

    async def evaluate(self, name: str, model: str, u: Floats, gradient: bool = False) -> Runs:
        g = self._g(u)
        return Runs(u, g, np.zeros(len(u), bool), g[:, None])

    def spawn(self, branch: Coroutine[Any, Any, T]) -> Awaitable[T]:
        return branch

    def report(self, stage: str, estimate: Estimate | None = None) -> None:
        pass


def sample_failures(
    rng: np.random.Generator, dim: int, g: Callable[[Floats], Floats], size: int
) -> Floats:
    """Return points with g <= 0, or as near to that as it gets."""
    levels = Pass(_FunctionSampler(rng, dim, g), "", "", size, level_probability=0.2, groups=1)

    async def run() -> None:
        await levels.begin()
        await levels.descend(_MOST_LEVELS * size)
        if levels.seeds(failure := math.ulp(0)).any():
            await levels.add_level(failure, 2 * size)

    # Nothing in it has to wait, so it runs to its end at the first step.
    for _ in run().__await__():
        raise AssertionError("a function sampler never waits")
    return levels.levels[-1].runs.u
