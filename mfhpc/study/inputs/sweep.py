"""The space in which a campaign samples when it sweeps a constant."""

from collections.abc import Callable, Sequence

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.errors import StudyError
from mfhpc.sampling.questions import Questions
from mfhpc.study.inputs.joint import Inputs

_SPREAD = 1.5  # the values reach about so many standard deviations, as a surrogate sees them


class Sweep:
    """Maps u to x like `Inputs`, with one more coordinate of u that picks the constant's value."""

    def __init__(self, inputs: Inputs, name: str, values: Sequence[float]) -> None:
        self.name, self.dim = name, inputs.dim + 1
        self.values = list(dict.fromkeys([float(inputs.marginals[name].distribution), *values]))
        self._cases = [_case(inputs, name, value) for value in self.values]
        given = np.array(self.values)
        self._linear = _standardised(given)
        # Responses tend to go as powers of a positive constant, which are smoother in its log.
        self.seen = _standardised(np.log(given)) if given.min() > 0 else self._linear
        self._questions = Questions(sweep=tuple(self.seen.tolist()))

    def to_physical(self, u: Floats) -> Floats:
        return self._by_case(Inputs.to_physical, u, len(self._cases[0].names))

    def to_physical_or_nan(self, u: Floats) -> Floats:
        return self._by_case(Inputs.to_physical_or_nan, u, len(self._cases[0].names))

    def _by_case(
        self, mapping: Callable[[Inputs, Floats], Floats], u: Floats, width: int
    ) -> Floats:
        """Apply `mapping` to each point, with the inputs that hold at its value of the constant."""
        x, case = np.empty((len(u), width)), self._questions.case(u)
        for k in np.unique(case):
            x[case == k] = mapping(self._cases[k], u[case == k, :-1])
        return x

    def to_normal(self, x: Floats) -> tuple[Floats, Bools]:
        """Invert `to_physical`. A point is possible at any of the swept values."""
        column = self._cases[0].names.index(self.name)
        case = np.abs(x[:, [column]] - np.array(self.values)).argmin(axis=1)
        u, possible = np.empty((len(x), self.dim)), np.empty(x.shape, bool)
        for k in np.unique(case):
            u[case == k, :-1], possible[case == k] = self._cases[k].to_normal(x[case == k])
        u[:, -1] = self._questions.coordinate(case)
        return u, possible

    def standardised(self, u: Floats) -> Floats:
        own = self._cases[0]
        stepped = any(distribution.discrete for distribution in own.distributions.values())
        # The constant may move the steps, and a smooth surrogate cannot learn where they go.
        states = self._by_case(Inputs.states, u, own.dim) if stepped else None
        x = own.standardised(u[:, :-1], states)
        linear = self._linear[self._questions.case(u)]
        return np.column_stack([x if x.shape[1] else u[:, :-1], linear])


def _case(inputs: Inputs, name: str, value: float) -> Inputs:
    """Return the inputs with the constant set to this value."""
    try:
        return inputs.with_parameter(name, "value", value)
    except StudyError as error:
        problem = (
            f"{name} = {value:g} does not suit the inputs. Leave it out, or mend this: {error}"
        )
        raise StudyError(problem, "values") from None


def _standardised(values: Floats) -> Floats:
    return _SPREAD * (2 * values - values.min() - values.max()) / (np.ptp(values) or 1.0)
