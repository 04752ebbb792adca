"""Subset simulation on an LF model: where it fails, and whether a density can hold that."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.limit_state import LimitState
from mfhpc.sampling import tuning
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.densities.kde import FULL_DIM, Kde, Mixture, defensive, slopes
from mfhpc.sampling.subset.levels import LEAST_SIZE, Level, Pass

LEAST_EXPLORATION = 2 * LEAST_SIZE
LEVEL_PROBABILITY = 0.1
MOST_LEVELS = 11
_USUAL_LEVELS = 5
_COMMON_FAILURES = 0.15
_COMMON_ERRORS = 0.01
_FAMILIES = 4  # of ancestors, for testing a density
_GROUPS = 2  # of chains: more would keep more workers busy, but make each call smaller


class Score(NamedTuple):
    """The g that chains follow: each margin in its own spread, so that units do not matter."""

    spreads: Floats
    limit_state: LimitState
    of_error: float

    @classmethod
    def of(cls, plain: Runs, limit_state: LimitState) -> Self:
        """Rare errors may mark collapse, so they count as low. Common ones count as high."""
        finite = plain.margins[np.isfinite(plain.margins).all(axis=1)]
        low, high = np.quantile(finite if len(finite) else plain.u[:, :1], [0.16, 0.84], axis=0)
        of_error = math.inf if plain.error.mean() > _COMMON_ERRORS else -math.inf
        return cls(np.where(high > low, high - low, 1.0), limit_state, of_error)

    def at(self, margins: Floats) -> Floats:
        scaled = margins / self.spreads
        g = self.limit_state.g(scaled)
        return np.where(np.isnan(g), self.of_error, g)

    def read(self, runs: Runs) -> Runs:
        return replace(runs, g=self.at(runs.margins))


def new_pass(context: Context, name: str, model: str, size: int) -> Pass:
    return Pass(context, name, model, size, LEVEL_PROBABILITY, _GROUPS, visit_rare_states=False)


class Exploration(NamedTuple):
    model: str
    pilot: Pass
    score: Score
    density: Kde | None
    directions: Floats  # (dim, few), that matter to the model
    diffuse: bool  # whether it fails in too many directions for a density to hold

    def describe_levels(self) -> list[dict[str, float]]:
        """With one margin, the thresholds are in its own unit."""
        unit = self.score.spreads[0] if len(self.score.spreads) == 1 else 1.0
        return [
            {"threshold": v.threshold * unit, "probability": v.probability}
            for v in self.pilot.levels
        ]


async def explore(
    context: Context, name: str, model: str, allowance: int, spend_all: bool
) -> Exploration:
    """Down to the level at which the model's failures are common."""
    size = max(LEAST_SIZE, min(allowance // _USUAL_LEVELS, 1000 + 2 * context.dim, 4000))
    pilot = new_pass(context, name, model, size)
    await pilot.begin()
    score = Score.of(pilot.levels[0].runs, context.limit_state(model))
    pilot.reread(score.read)
    await pilot.descend(allowance - size)
    last = pilot.levels[-1]
    if spend_all and allowance > pilot.calls and (last.runs.g < last.threshold).any():
        await pilot.add_level(last.threshold, allowance - pilot.calls)
    if len(pilot.levels) == 1:
        return Exploration(model, pilot, score, None, np.empty((context.dim, 0)), False)
    rng = context.rng(f"{name}/density")
    density, directions, held = await context.compute(
        f"{name}/density", lambda: _summarise(rng, pilot.levels)
    )
    diffuse = held < tuning.INFORMATION_HELD
    return Exploration(model, pilot, score, Kde(*density), directions, diffuse)


def _summarise(rng: np.random.Generator, levels: list[Level]) -> tuple[Kde, Floats, float]:
    """A density for the levels, its directions, and the share of the information that it holds."""
    runs = Runs.join([level.runs for level in levels])
    depth = np.repeat(np.arange(len(levels)), [len(level.runs) for level in levels])
    family = np.concatenate([level.ancestors for level in levels]) % _FAMILIES
    # LF's limit may be far from HF's, so all levels count, but the last two most.
    weights = np.where(depth >= len(levels) - 2, 3.0, 1.0) * (depth > 0) / np.bincount(depth)[depth]

    def fit(rows: np.ndarray) -> Kde:
        known = None
        if runs.u.shape[1] > FULL_DIM:
            apart = rows & (family % 2 == 0)  # from the points that will test these directions
            known = slopes(runs.u[apart], runs.margins[apart])
        return Kde.fit(rng, runs.u[rows], weights[rows], family[rows] % 2 == 0, known)

    # Descendants of other ancestors are new to a density that was fitted without them. A deep
    # level has few ancestors, so each family is held out in turn.
    dim, deep = runs.u.shape[1], depth >= max(1, len(levels) - 2)
    gained, tested = np.zeros(len(runs)), np.zeros(len(runs), bool)
    for k in range(_FAMILIES if dim > tuning.FEW_INPUTS else 0):
        if (rows := deep & (family == k)).any() and weights[family != k].any():
            mixture = Mixture([(0.9, fit(family != k)), *defensive(dim, 0.1)])
            gained[rows], tested[rows] = mixture.log_ratio(runs.u[rows]), True
    information = -np.log([level.probability for level in levels])[depth[tested]].sum()
    held = float(gained.sum() / information) if information else 1.0
    density = fit(np.ones(len(runs), bool))
    return density, density.basis if runs.u.shape[1] > FULL_DIM else density.basis[:, :0], held
