"""What a surrogate does: fit, predict, leave one out, and draw.

`auto` knows surrogates only through this module. tests/surrogates/test_contract.py holds every
kind of surrogate to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.limit_state import LimitState
from mfhpc.sampling.questions import Questions
from mfhpc.surrogates.data import Points, TrainingData

# A run that ends in an error counts as a failure, counts as safe, or is missing at random.
ErrorPolicy = Literal["fail", "safe", "ignore"]


class FailureEvent(NamedTuple):
    """An event whose probability is wanted. By default it is failure as the study defines it."""

    errors: ErrorPolicy = "fail"
    margin: int = 0  # This margin's limit is moved ...
    level: float = 0.0  # ... so that it fails at this level, in place of 0.
    case: int = 0  # The place of a value in the sweep. The study's own value is the first.


FAILURE = FailureEvent()
SURE = 4.0  # So many standard deviations from a limit, a probability is as good as 0 or 1.


@dataclass(frozen=True)
class PriorKnowledge:
    """What a surrogate is told before it sees a run."""

    limit_state: LimitState
    standardised: Callable[[Floats], Floats]  # See `Context.standardised`.
    variations: Floats  # See `Context.variations`.
    directions: Floats  # (input, few): an LF model was seen to fail along these.
    questions: Questions = field(default_factory=Questions)
    lf_models: tuple[str, ...] = ()  # These run at every point, and their margins are predictors.
    emulators: Sequence[Callable[[Floats], Floats]] = ()  # So are these functions of u.


class Prediction(Protocol):
    """What a surrogate expects at some points."""

    def margins(self) -> Floats:
        """Return the likeliest margins, as (point, margin). They are NaN where an error is."""

    def probability(self, event: FailureEvent = FAILURE, inflation: float = 1.0) -> Floats:
        """Return the event's probability at each point, with errors `inflation` times as large."""

    def error_probability(self) -> Floats:
        """Return the probability that a run at each point ends in an error."""

    def little_known(self, event: FailureEvent) -> Floats:
        """Return the probability of lying in a failure region that only a few runs outline."""

    def variance_of_sum(
        self, rng: np.random.Generator, weights: Floats, event: FailureEvent
    ) -> float:
        """Return the variance of `weights @ probability(event)` from the surrogate's errors."""

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        """Draw margins that the runs allow, as (draw, point, margin).

        A point fails in a share of the draws that is its `probability`, on average.
        """


class Surrogate(Protocol):
    """A model of the margins. It never changes: learning gives a new surrogate."""

    @property
    def prior(self) -> PriorKnowledge: ...

    def fit(self, data: TrainingData, refit: bool) -> Any:
        """Learn from `data`, which extends the data before, and return a record of the result.

        With `refit`, estimate the hyperparameters anew. `Context.compute` stores the record.
        """

    def updated(self, data: TrainingData, record: Any) -> "Surrogate":
        """Return the surrogate that a record of `fit` describes. This must be quick."""

    def margins(self, points: Points) -> Floats:
        """Return about `predict(points).margins()`, in less time."""

    def latents(self, points: Points) -> Floats:
        """Return the smooth quantities behind its predictions, as columns, for another to use.

        The margins come first. A region with errors or codes adds the distance to its boundary.
        """

    def predict(
        self, points: Points, rows: Ints | None = None, reach: float = np.inf
    ) -> Prediction:
        """Predict at the points. If they are these `rows` of the data, leave each one's run out.

        Rows beyond its data are runs that it has not seen. It may save time by being exact
        only within `reach` standard deviations of the limits.
        """

    def failure_modes(self, event: FailureEvent) -> list[Callable[[Floats], Floats]]:
        """Return a function of u for each way to fail. It falls toward failure, and is <= 0 there.

        Only a surrogate without `lf_models` is asked for these.
        """
