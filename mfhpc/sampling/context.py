"""All that a method sees of its campaign."""

from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.budget import Budget
from mfhpc.sampling.estimate import Estimate

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Runs:
    """The results of a step, in sample order.

    Go on from this `u`, not from the one you asked for: after a resume it is the stored one.
    """

    u: Floats  # (n, dim), standard normal space
    g: Floats  # failure is g <= 0; an error reads as -inf or +inf, as `on_error` says
    unsure: Bools  # errors under on_error = "bound": read as failures, but perhaps safe
    gradient: Floats | None = None  # dg/du, if it was asked for; zero after an error

    def __len__(self) -> int:
        return len(self.g)

    @property
    def failed(self) -> Bools:
        return self.g <= 0

    @property
    def surely_failed(self) -> Bools:
        return (self.g <= 0) & ~self.unsure

    def take(self, index: Any) -> Self:
        gradient = None if self.gradient is None else self.gradient[index]
        return type(self)(self.u[index], self.g[index], self.unsure[index], gradient)

    def where(self, keep: Bools, other: Self) -> Self:
        """These rows where `keep`, and those of `other` elsewhere: a Metropolis step."""
        gradient = None
        if self.gradient is not None and other.gradient is not None:
            gradient = np.where(keep[:, None], self.gradient, other.gradient)
        u, g = np.where(keep[:, None], self.u, other.u), np.where(keep, self.g, other.g)
        return type(self)(u, g, np.where(keep, self.unsure, other.unsure), gradient)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        gradients = [part.gradient for part in parts if part.gradient is not None]
        return cls(
            np.concatenate([part.u for part in parts]),
            np.concatenate([part.g for part in parts]),
            np.concatenate([part.unsure for part in parts]),
            np.concatenate(gradients) if len(gradients) == len(parts) else None,
        )


class Context(Protocol):
    """Names identify steps, decisions and random streams across restarts, so each is used once.

    Nothing here depends on the order in which runs finish.
    """

    dim: int

    @property
    def costs(self) -> Mapping[str, float]:
        """Of one run, by model."""

    @property
    def budget(self) -> Budget: ...

    @property
    def calls(self) -> Mapping[str, int]:
        """Runs asked for so far. Like `remaining`, it cannot be read beside a live branch."""

    @property
    def remaining(self) -> float:
        """The budget that no step has reserved. Give each branch its share beforehand."""

    def affordable(self, *models: str) -> int:
        """How many more points can each be run on all of these models."""

    def has_gradient(self, model: str) -> bool: ...

    def rng(self, name: str) -> np.random.Generator: ...

    def evaluate(self, name: str, model: str, u: Floats, gradient: bool = False) -> Awaitable[Runs]:
        """Add a step that runs `model` at each row of `u`. It starts without being awaited."""

    def spawn(self, branch: Coroutine[Any, Any, T]) -> Awaitable[T]:
        """Start a branch that proceeds at its own pace. It must share no state with others."""

    def decide(self, name: str, value: T) -> T:
        """Record `value` (numbers, text, lists, dicts, arrays). On resume the record wins."""

    def compute(self, name: str, function: Callable[[], T]) -> Awaitable[T]:
        """Like `decide`, for heavy numerics: run beside the dispatcher, and skipped on resume."""

    def report(self, stage: str, estimate: Estimate | None = None) -> None:
        """Tell the display what is going on, and the answer so far."""


async def gather(context: Context, branches: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Run branches side by side, and return their results in the order given."""
    started = [context.spawn(branch) for branch in branches]
    return [await branch for branch in started]


def shares(total: int, parts: int) -> list[int]:
    """`total` split as evenly as whole numbers allow."""
    return [total // parts + (part < total % parts) for part in range(parts)]
