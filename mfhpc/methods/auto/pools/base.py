"""What a pool does. tests/methods/auto/test_pools.py holds every kind of pool to it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.methods.auto.events import Aim
from mfhpc.methods.auto.settings import Settings
from mfhpc.sampling.context import Context
from mfhpc.sampling.densities.kde import Mixture
from mfhpc.sampling.estimate import variance_of_sum
from mfhpc.surrogates.data import Points
from mfhpc.surrogates.fallback import Predictor
from mfhpc.surrogates.protocol import FailureEvent, Prediction, Surrogate

# Gives the number of a pool's points for each unit of probability, at any points.
PointDensity = Callable[[Points], Floats]

# These bound the memory, as points times inputs.
VALUES_AT_A_TIME, VALUES_KEPT = 2**22, 2**25


class WeightedPoints(NamedTuple):
    """Points for which the sum of weight * h(point) estimates the mean of any h."""

    points: Points
    weights: Floats
    groups: Ints | None = None  # Points of one group are not independent.
    cost: float = 0.0  # the number of points paid for, with those that chains rejected

    @classmethod
    def from_density(cls, mixture: Mixture, points: Points, groups: Ints | None = None) -> Self:
        """Give importance weights to points that were drawn from a mixture."""
        n = len(points.u)
        return cls(points, np.exp(-mixture.log_ratio(points.u)) / max(n, 1), groups, n)

    def take(self, rows: Ints, factor: Floats | float = 1.0) -> Self:
        groups = None if self.groups is None else self.groups[rows]
        return type(self)(self.points.take(rows), self.weights[rows] * factor, groups, self.cost)

    def variance(self, values: Floats) -> tuple[float, float]:
        """Return the variance of `weights @ values`, and its degrees of freedom."""
        terms = self.weights * values
        if self.groups is not None:
            terms = np.bincount(self.groups, terms).astype(float)
        return variance_of_sum(terms)


def density_of(mixture: Mixture, n: int) -> PointDensity:
    """Return the density of n points that are drawn from a mixture."""
    return lambda points: n * np.exp(np.minimum(mixture.log_ratio(points.u), 600))


async def run_lf(context: Context, name: str, models: Sequence[str], u: Floats) -> Points:
    """Run the LF models at u. The points that are returned are those on record."""
    steps = {model: context.evaluate(f"{name}/{model}", model, u) for model in models if len(u)}
    done = {model: await step for model, step in steps.items()}
    none = {model: np.empty((0, len(context.limit_state(model).sides))) for model in models}
    u = next((runs.u for runs in done.values()), u)
    return Points(u, none | {model: runs.margins for model, runs in done.items()})


class Pool(ABC):
    """Supplies weighted points, and keeps them aimed at failure.

    A round calls `extend`, `candidates`, `refit` and `adopt`. An estimate sums over `samples`.
    """

    description = ""  # completes "A surrogate chose the runs of hf" in the summary
    # Whether its points come from an LF model's own failures. Then they lead to failure from the
    # start, and no density can replace them.
    follows_lf = False

    def __init__(self, context: Context, settings: Settings, lf_models: tuple[str, ...]) -> None:
        self._context, self._settings = context, settings
        self.lf_models = lf_models  # These run at each of its points.
        self.lf_share = settings.lf_share  # of a round's cost, which it wants for their runs
        self.most_points = min(settings.final_size, VALUES_KEPT / context.dim)  # in a campaign
        self.saved = 0  # points that rounds have paid for, but that have not been run yet

    @abstractmethod
    async def extend(self, name: str, runs: int, points: int, last: bool) -> PointDensity:
        """Get candidates for so many HF runs, with so many further points. Return their density."""

    @abstractmethod
    def candidates(self) -> WeightedPoints:
        """Return the points from which this round's HF runs are chosen."""

    @abstractmethod
    def refit(
        self,
        rng: np.random.Generator,
        pool: WeightedPoints,
        prediction: Prediction,
        predictor: Predictor,
        aim: Aim,
    ) -> Any:
        """Work out where the next points should lie, and return that as a record for `adopt`."""

    @abstractmethod
    def adopt(self, record: Any, chosen: Floats | None = None) -> None:
        """Take up a record of `refit`, which may be None, after HF's runs have been `chosen`."""

    @abstractmethod
    def samples(self, rng: np.random.Generator) -> Iterator[WeightedPoints]:
        """Yield independent samples, each of which estimates a mean by itself."""

    async def search(self, surrogate: Surrogate, events: Sequence[FailureEvent]) -> None:  # noqa: B027
        """Reach out to wherever a surrogate expects these events."""

    async def finish(self, name: str, predictor: Predictor, aim: Aim) -> None:  # noqa: B027
        """Prepare for the last estimate, when all HF runs are in."""

    def for_answers(
        self, rng: np.random.Generator, n: int, predictor: Predictor, aim: Aim
    ) -> WeightedPoints:
        """Return a sample that serves other limits too. It has n points, if points cost nothing."""
        return next(self.samples(rng))
