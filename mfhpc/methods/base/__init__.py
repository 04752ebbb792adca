"""What an estimator implements."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from mfhpc.errors import StudyError
from mfhpc.options import Options
from mfhpc.sampling.context import Context
from mfhpc.sampling.estimate import Estimate
from mfhpc.text import find_name, suggest


@dataclass(frozen=True)
class Plan:
    """What a method expects to do, before it has seen a result. `mfhpc check` shows it."""

    calls: dict[str, int]
    workers: int  # how many it can keep busy
    widen: str = ""  # the option that raises that number
    n_e: int | None = None  # LF exploration calls, where not all LF calls are such


class Method(ABC):
    """The constructor only takes note of things. All running happens in `advance`."""

    Keys: ClassVar[type[Options]] = Options  # its options in the [method] table
    pins: ClassVar[tuple[str, ...]] = ()  # which of the budget's n_e, n_q and r it honours
    biased: ClassVar[bool] = False  # by design; such a method says so in a warning

    def __init__(self, context: Context, keys: Any) -> None:
        self.context, self.keys = context, keys

    @classmethod  # noqa: B027
    def check_models(cls, keys: Any, models: Sequence[str]) -> None:
        """Raise `StudyError` if the method cannot work with models of these names."""

    @abstractmethod
    def least_budget(self) -> float:
        """The smallest total with which `advance` gives an estimate."""

    @abstractmethod
    def plan(self) -> Plan: ...

    @abstractmethod
    async def advance(self) -> Estimate:
        """Spend the budget, or reach its target_cov. Called again each time it is raised."""


def cheap_model(chosen: str | None, models: Sequence[str]) -> str:
    """The one LF model of a bifidelity method: its option `model`, or the only one there is."""
    cheap = [name for name in models if name != "hf"]
    if not cheap:
        raise StudyError("needs a cheaper model beside hf. Add one, or use `auto`.", "name")
    if chosen is None and len(cheap) > 1:
        raise StudyError(
            f'is missing: this method uses one cheap model. Add `model = "{cheap[0]}"`.', "model"
        )
    if (name := find_name(chosen or cheap[0], cheap)) is None:
        raise StudyError(f"'{chosen}' is no cheap model. {suggest(chosen or '', cheap)}", "model")
    return name
