"""Finds where an LF model fails by subset simulation, and whether a density can hold that."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.limit_state import LimitState
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.densities.kde import MOST_DIRECTIONS, Kde, Mixture, slopes
from mfhpc.sampling.subset.levels import LEAST_SIZE, Level, Pass

LEAST_EXPLORATION = 2 * LEAST_SIZE
_FOLDS = 4  # of the cross-validation of a density
# A density has to hold this share of the information, -log P, on where LF fails. If it holds less,
# failure lies in too many directions.
_INFORMATION_HELD = 0.2


class Score(NamedTuple):
    """The g that chains follow. Each margin is divided by its spread, so units do not matter."""

    spreads: Floats
    limit_state: LimitState
    of_error: float

    @classmethod
    def of(cls, plain: Runs, limit_state: LimitState) -> Self:
        """Take the spreads from plain runs. Errors attract the chains only if they are rare."""
        finite = plain.margins[np.isfinite(plain.margins).all(axis=1)]
        low, high = np.quantile(finite if len(finite) else plain.u[:, :1], [0.16, 0.84], axis=0)
        of_error = math.inf if plain.error.mean() > 0.01 else -math.inf
        return cls(np.where(high > low, high - low, 1.0), limit_state, of_error)

    def at(self, margins: Floats) -> Floats:
        g = self.limit_state.g(margins / self.spreads)
        return np.where(np.isnan(g), self.of_error, g)

    def with_g(self, runs: Runs) -> Runs:
        return replace(runs, g=self.at(runs.margins))


def new_pass(context: Context, name: str, model: str, size: int) -> Pass:
    """Prepare a pass whose chains run in two groups, which keeps each call of the model large."""
    return Pass(context, name, model, size, groups=2, visit_rare_states=False)


class Exploration(NamedTuple):
    """What subset simulation has shown of an LF model."""

    model: str
    pilot: Pass
    score: Score
    density: Kde | None  # of its levels
    diffuse: bool  # whether it fails in too many directions for that density to hold

    @property
    def directions(self) -> Floats:
        """The directions that matter to the model, as columns, unless all of them do."""
        dim = self.pilot.levels[0].runs.u.shape[1]
        basis = self.density.basis if self.density else np.empty((dim, 0))
        return basis if basis.shape[1] < dim else basis[:, :0]

    def describe_levels(self) -> list[dict[str, float]]:
        """List the levels. With one margin, the thresholds are in its own unit."""
        unit = self.score.spreads[0] if len(self.score.spreads) == 1 else 1.0
        return [
            {"threshold": level.threshold * unit, "probability": level.probability}
            for level in self.pilot.levels
        ]


async def explore(context: Context, model: str, allowance: int, spend_all: bool) -> Exploration:
    """Take subset simulation down to the level at which the model's failures are common."""
    name, size = f"explore/{model}", min(allowance // 5, 1000 + 2 * context.dim, 4000)
    pilot = new_pass(context, name, model, max(size, LEAST_SIZE))
    await pilot.begin()
    score = Score.of(pilot.levels[0].runs, context.limit_state(model))
    pilot.redefine_g(score.with_g)
    await pilot.descend(min(allowance - pilot.size, 10 * pilot.size))
    last = pilot.levels[-1]
    if spend_all and allowance > pilot.calls and pilot.seeds(last.threshold).any():
        await pilot.add_level(last.threshold, allowance - pilot.calls)
    if len(pilot.levels) == 1:
        return Exploration(model, pilot, score, None, diffuse=False)
    rng = context.rng(name := f"{name}/density")
    density, held = await context.compute(name, lambda: _fit_to_levels(rng, pilot.levels))
    return Exploration(model, pilot, score, Kde(*density), is_diffuse(context.dim, held))


def is_diffuse(dim: int, held: float) -> bool:
    """Say whether failure lies in too many directions for a density, which `held` so much of it.

    A density that has all directions may hold little too, but then errors or plateaus of the model
    are the cause, and chains could not follow it either.
    """
    return dim > MOST_DIRECTIONS and held < _INFORMATION_HELD


def _fit_to_levels(rng: np.random.Generator, levels: list[Level]) -> tuple[Kde, float]:
    """Return a density for the levels, and the share of the information that it holds."""
    runs = Runs.join([level.runs for level in levels])
    depth = np.repeat(np.arange(len(levels)), [len(level.runs) for level in levels])
    fold = np.concatenate([level.ancestors for level in levels]) % _FOLDS
    deep = depth >= max(1, len(levels) - 2)
    # LF's limit may be far from HF's, so all levels count, but the last two most.
    weights = np.where(deep, 3.0, 1.0) * (depth > 0) / np.bincount(depth)[depth]

    def fit(rows: Bools) -> Kde:
        half = fold[rows] % 2 == 0
        directions = slopes(runs.u[rows][half], runs.margins[rows][half])
        return Kde.fit(rng, runs.u[rows], weights[rows], half, directions)

    # Descendants of other ancestors are new to a density that was fitted without them.
    gained, information = 0.0, 0.0
    for k in range(_FOLDS):
        if (rows := deep & (fold == k)).any() and weights[fold != k].any():
            mixture = Mixture([(0.9, fit(fold != k)), (0.1, Kde.widened(runs.u.shape[1], 1.0))])
            gained += mixture.log_ratio(runs.u[rows]).sum()
            information -= np.log([level.probability for level in levels])[depth[rows]].sum()
    return fit(np.ones(len(runs), bool)), gained / information if information else 1.0
