"""All that a method sees of its campaign."""

from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.budget import Budget
from mfhpc.limit_state import LimitState
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.questions import Questions
from mfhpc.sampling.rare_states import RareStates

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Runs:
    """The results of a step, in sample order.

    Go on from this `u`, not from the one you asked for: after a resume it is the stored one.

    An error of HF has g = -inf, and `Method.apply_on_error` applies the error policy. In a step
    that the method is `steered_by`, and for an LF model, g is -inf or +inf as `on_error` first
    said.
    """

    u: Floats  # (n, dim), standard normal space
    g: Floats  # failure is g <= 0
    unsure: Bools  # errors that g counts as failures
    margins: Floats  # (n, outputs with a limit): each one's own g; NaN after an error
    gradient: Floats | None = None  # dg/du, if it was asked for; zero after an error

    def __len__(self) -> int:
        return len(self.g)

    @property
    def failed(self) -> Bools:
        return self.g <= 0

    @property
    def surely_failed(self) -> Bools:
        return (self.g <= 0) & ~self.unsure

    @property
    def failed_by_outputs(self) -> Bools:
        """The runs that gave outputs and failed. No error policy puts an error among them."""
        return self.failed & ~self.error

    @property
    def error(self) -> Bools:
        return np.isnan(self.margins[:, 0])

    def _arrays(self) -> list[Any]:
        arrays = [self.u, self.g, self.unsure, self.margins]
        return arrays if self.gradient is None else [*arrays, self.gradient]

    def take(self, index: Any) -> Self:
        return type(self)(*(array[index] for array in self._arrays()))

    def where(self, keep: Bools, other: Self) -> Self:
        """Return these rows where `keep`, and those of `other` elsewhere: a Metropolis step."""
        pairs = zip(self._arrays(), other._arrays(), strict=False)
        return type(self)(
            *(np.where(keep if a.ndim == 1 else keep[:, None], a, b) for a, b in pairs)
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(part._arrays() for part in parts), strict=False)))


class Sampler(Protocol):
    """What a Markov chain needs of its campaign: random numbers, and runs of a model.

    Names identify steps, decisions and random streams across restarts, so each is used once.
    """

    dim: int
    rare_states: RareStates

    def rng(self, name: str) -> np.random.Generator: ...

    def evaluate(self, name: str, model: str, u: Floats, gradient: bool = False) -> Awaitable[Runs]:
        """Add a step that runs `model` at each row of `u`. It starts without being awaited."""

    def spawn(self, branch: Coroutine[Any, Any, T]) -> Awaitable[T]:
        """Start a branch that proceeds at its own pace. It must share no state with others."""

    def report(self, stage: str, estimate: Estimate | None = None) -> None:
        """Tell the display what is going on, and the answer so far."""


class Context(Sampler, Protocol):
    """A method's view of its campaign. Nothing here depends on the order in which runs finish."""

    questions: Questions
    revision: int  # of the method, whose steps this campaign takes

    @property
    def has_earlier(self) -> bool:
        """Whether the study names earlier runs."""

    @property
    def costs(self) -> Mapping[str, float]:
        """The cost of one run, by model."""

    @property
    def budget(self) -> Budget: ...

    @property
    def calls(self) -> Mapping[str, int]:
        """The runs asked for so far. Like `remaining`, it cannot be read beside a live branch."""

    @property
    def remaining(self) -> float:
        """The budget that no step has reserved. Give each branch its share beforehand."""

    def affordable(self, *models: str) -> int:
        """Return how many more points can each be run on all of these models."""

    def has_gradient(self, model: str) -> bool: ...

    def standardised(self, u: Floats) -> Floats:
        """Return the physical inputs, each in its own spread, or no columns if all are normal."""

    def variations(self) -> Floats:
        """Return each input's spread over its median: 0 if it is discrete or may change sign."""

    def limit_state(self, model: str) -> LimitState: ...

    def earlier(self, model: str, at: Floats | None = None) -> Runs:
        """Return the runs that this method did not ask for, or only those `at` these points.

        Nothing is known of how they were chosen.
        """

    def decide(self, name: str, value: T) -> T:
        """Record `value` (numbers, text, lists, dicts, arrays). On resume the record wins."""

    def compute(self, name: str, function: Callable[[], T]) -> Awaitable[T]:
        """Record the result of heavy numerics, as `decide` does.

        The function runs beside the dispatcher, and is skipped on resume.
        """


async def gather(context: Sampler, branches: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Run branches side by side, and return their results in the order given."""
    started = [context.spawn(branch) for branch in branches]
    return [await branch for branch in started]


def shares(total: int, parts: int) -> list[int]:
    """Split `total` into `parts` as evenly as whole numbers allow."""
    return [total // parts + (part < total % parts) for part in range(parts)]
