"""The events at which a round aims its runs: failure, and those that the questions ask about."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling.context import Context
from mfhpc.sampling.limit_curve import level_of
from mfhpc.surrogates.protocol import ErrorPolicy, FailureEvent, Prediction

_LEAST_BEYOND = 20  # A limit with fewer of the pool's points beyond it is approached in steps.


class Aim(NamedTuple):
    """The events that a density should serve."""

    events: Sequence[FailureEvent]
    power: float = 1.0  # of the probability. Less than 1 gives a wider density.

    def importance(self, weights: Floats, prediction: Prediction) -> Floats:
        """Return each point's share of an event's probability, summed over the events."""
        terms = (weights * prediction.probability(event) ** self.power for event in self.events)
        return np.sum([each / (each.sum() or 1.0) for each in terms], axis=0)


def asked_events(
    context: Context, errors: ErrorPolicy, u: Floats, weights: Floats, prediction: Prediction
) -> list[FailureEvent]:
    """Return the events of the questions. A pool's points show where a quantile lies."""
    questions, levels = context.questions, list(context.questions.levels)
    if questions.probabilities and (own := questions.case(u) == 0).any():
        margins = prediction.margins()[own]
        critical = context.limit_state("hf").critical_levels(margins, questions.margin)
        wanted = np.array(questions.probabilities)
        found = level_of(critical, weights[own] * questions.cases, wanted)
        if len(finite := np.sort(critical[np.isfinite(critical)])) > _LEAST_BEYOND:
            levels += np.clip(found, finite[_LEAST_BEYOND], finite[-1]).tolist()
    return [
        *(FailureEvent(errors, questions.margin, level) for level in levels if level),
        *(FailureEvent(errors, case=case) for case in range(1, questions.cases)),
    ]


def events_to_search(asked: Sequence[FailureEvent], errors: ErrorPolicy) -> list[FailureEvent]:
    """Return failure, each case of a sweep, and the rarest limit. Others lie on the way there."""
    rarest = sorted((event for event in asked if event.level < 0), key=lambda event: event.level)
    cases = [event for event in asked if event.case]
    return [event._replace(errors=errors) for event in (FailureEvent(), *cases, *rarest[:1])]
