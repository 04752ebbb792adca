"""The probabilities at which a round aims its runs: P, and those that the questions ask for."""

from collections.abc import Sequence

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling.levels import level_of
from mfhpc.sampling.questions import Questions
from mfhpc.sampling.surrogates.surrogate import Forecast, Goal, Reading

_LEAST_BEYOND = 20  # points of the pool; a limit that lies further out is approached in steps


def goals(
    questions: Questions, readings: Sequence[Reading], weights: Floats, forecast: Forecast
) -> list[Goal]:
    reading, levels = readings[-1], list(questions.levels)
    if questions.probabilities and (own := forecast.cases == 0).any():
        limit_state = forecast.surrogate.limit_state
        critical = limit_state.critical_levels(forecast.margins()[own], questions.margin)
        wanted = level_of(
            critical, weights[own] * questions.cases, np.array(questions.probabilities)
        )
        if len(finite := np.sort(critical[np.isfinite(critical)])) > _LEAST_BEYOND:
            levels += np.clip(wanted, finite[_LEAST_BEYOND], finite[-1]).tolist()
    return [
        *(Goal(reading, questions.margin, level) for level in levels if level),
        *(Goal(reading, case=case) for case in range(1, questions.cases)),
        *map(Goal, readings),
    ]


def aim(weights: Floats, forecast: Forecast, goals: Sequence[Goal], power: float = 1.0) -> Floats:
    """Each point's share of the probability, summed over the goals."""
    terms = (weights * forecast.chance_for(goal) ** power for goal in goals)
    return np.sum([each / (each.sum() or 1.0) for each in terms], axis=0)


def to_search(goals: Sequence[Goal]) -> list[Goal]:
    """Every case of a sweep, and the rarest limit. The other limits lie on the way to those."""
    rarest = min(goals, key=lambda goal: goal.level)
    cases = [Goal("fail", case=case) for case in sorted({goal.case for goal in goals})]
    return [*cases, rarest] if rarest.level < 0 else cases
