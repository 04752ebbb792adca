"""The interface of an estimator. The modules beside this hold what families of them share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from mfhpc.errors import StudyError
from mfhpc.options import Options
from mfhpc.sampling.context import Context
from mfhpc.sampling.error_policy import apply_error_policy, reweighted
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.weighted import WeightedSample
from mfhpc.text import find_name, suggest

T = TypeVar("T")


@dataclass(frozen=True)
class Plan:
    """What a method expects to do, before it has seen a result. `mfhpc check` shows it."""

    calls: dict[str, int]
    workers: int  # how many it can keep busy
    widen: str = ""  # the option that raises that number
    n_e: int | None = None  # LF exploration calls, where not all LF calls are such


class Method(ABC):
    """An estimator of the probability of failure.

    The constructor only takes note of things. All running happens in `advance`.
    """

    Keys: ClassVar[type[Options]] = Options  # its options in the [method] table
    can_fix: ClassVar[tuple[str, ...]] = ()  # which of the budget's n_e, n_q and r it honours
    biased: ClassVar[bool] = False  # by design; such a method says so in a warning
    reuses: ClassVar[bool] = False  # whether it can learn from `Context.earlier`
    least_new_runs: ClassVar[int] = 0  # of HF, that can check what it learnt from those
    aims: ClassVar[bool] = False  # whether it aims its runs at `Context.questions` too
    # Raised when it comes to take other steps. If it `reuses`, an older revision's campaign goes on
    # with its own runs as earlier ones. If not, it must take the steps of `Context.revision`.
    revision: ClassVar[int] = 1
    choices: ClassVar[str] = "choice"  # names them; a method inside another needs its own

    def __init__(self, context: Context, keys: Any) -> None:
        self.context, self.keys = context, keys
        self._choices = 0

    @classmethod  # noqa: B027
    def check_models(cls, keys: Any, models: Sequence[str]) -> None:
        """Raise `StudyError` if the method cannot work with models of these names."""

    @classmethod
    def steered_by(cls, keys: Any, model: str, step: str) -> bool:
        """Return whether this step's g chooses further points, with no record of the choice.

        A replay must then see that g again, so such runs cannot be redone or given another error
        policy.
        """
        return step.startswith(("search/", "differences/"))

    @property
    def gains_from_redo(self) -> bool:
        """Whether repeating the errors of HF would mend its estimate."""
        return True

    @property
    def errors_safe(self) -> bool:
        return self.context.limit_state("hf").errors_safe

    def apply_on_error(
        self, estimate: Callable[[bool], Estimate], errors: int, runs: int
    ) -> Estimate:
        """Return the estimate under the error policy of HF.

        The argument of `estimate` is whether errors count as safe. There were `errors` errors among
        `runs` runs of HF, which were not chosen to avoid them.
        """
        fail, safe = estimate(False), estimate(True)
        if not errors and (safe.probability, safe.interval) == (fail.probability, fail.interval):
            return fail
        on_error = self.context.limit_state("hf").on_error
        return apply_error_policy(on_error, fail, safe, reweighted(safe, errors, runs))

    def decide(self, value: T) -> T:
        """Record a choice that rests on the estimate, since redoing errors may change that."""
        self._choices += 1
        return self.context.decide(f"{self.choices}/{self._choices}", value)

    def meets_target(self, estimate: Estimate, trusted: bool = True) -> bool:
        """Return whether a `trusted` estimate meets target_cov, and record that choice."""
        budget = self.context.budget
        return budget.target_cov is not None and self.decide(
            trusted and budget.met_by(estimate.cov)
        )

    @abstractmethod
    def least_budget(self) -> float:
        """Return the smallest total with which `advance` gives an estimate."""

    @abstractmethod
    def plan(self) -> Plan:
        """Return the calls that it expects to make, and the workers that it can keep busy."""

    @abstractmethod
    async def advance(self) -> Estimate:
        """Spend the budget, or reach its target_cov. Called again after a change of the study."""

    def sample(self) -> WeightedSample | None:
        """Return the sample that the estimate of `advance` sums over, or None if it has none."""
        return None


def choose_lf_models(chosen: Sequence[str] | None, models: Sequence[str], key: str) -> list[str]:
    """Return the LF models that the option `key` names, or else all that there are."""
    lf_models = [name for name in models if name != "hf"]
    if not lf_models:
        raise StudyError("needs an LF model beside hf. Add one, or use `auto`.", "name")
    names = []
    for given in chosen or lf_models:
        if (name := find_name(given, lf_models)) is None:
            raise StudyError(f"'{given}' is no LF model. {suggest(given, lf_models)}", key)
        if name in names:
            raise StudyError(f"names {name} twice. Remove one.", key)
        names.append(name)
    return names


def choose_lf_model(chosen: str | None, models: Sequence[str]) -> str:
    """Return a bifidelity method's LF model: its option `model`, or the only one there is."""
    first, *others = choose_lf_models([chosen] if chosen else None, models, "model")
    if others:
        raise StudyError(
            f'is missing: this method uses one LF model. Add `model = "{first}"`.', "model"
        )
    return first


def guiding_model(chosen: str | None, costs: Mapping[str, float]) -> str:
    """Return the LF model to fit a density to: the option `model`, or else the most expensive."""
    names = choose_lf_models([chosen] if chosen else None, list(costs), "model")
    return max(names, key=costs.__getitem__)
