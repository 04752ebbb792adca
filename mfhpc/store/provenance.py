"""The root's attributes that say where a campaign's runs came from, and how it was amended."""

from dataclasses import dataclass, field, fields
from typing import Any, Self, TypedDict


class Reused(TypedDict):
    """The runs of one model that were copied in from one source."""

    source: str  # as typed
    stamp: str  # tells whether the source has changed since
    model: str
    step: str  # the name under which they are stored
    rows: int
    left_out: dict[str, int]  # by reason
    why_check: str  # empty if they are known to be of this very model
    check: list[int]  # the samples to repeat
    tolerance: list[float]  # for each output


class Restart(TypedDict):
    """Where a newer revision of the method took over."""

    budgets: int  # how many of the campaign's budgets came before
    steps: int
    calls: dict[str, int]
    estimate: dict[str, Any] | None  # the last that the older revision gave


@dataclass(frozen=True)
class Provenance:
    """Where a campaign's runs came from, and how it was amended.

    The defaults are those of store format 1, which has none of these.
    """

    revision: int = 1  # of the method
    restart: Restart | None = None
    reused: list[Reused] = field(default_factory=list)
    accepted: list[str] = field(default_factory=list)  # changes that the user has vouched for
    vouched: bool = False  # for earlier runs that fail their check
    notices: list[str] = field(default_factory=list)  # of changes that let it go on all the same
    first_on_error: dict[str, str] = field(default_factory=dict)  # where it has changed since
    redo: bool = False  # whether errors are waiting to be redone

    @classmethod
    def of(cls, attributes: dict[str, Any]) -> Self:
        return cls(**{f.name: attributes[f.name] for f in fields(cls) if f.name in attributes})

    def reused_rows(self, model: str) -> int:
        return sum(part["rows"] for part in self.reused if part["model"] == model)
