"""The fields of a result, apart from `Result` so that `wording` can read them without a cycle."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, Literal


@dataclass(frozen=True)
class Findings:
    """What a campaign has found so far. A figure that is not known is NaN or infinite."""

    status: Literal["finished", "running", "paused"]
    probability: float = math.nan
    cov: float = math.inf
    interval: tuple[float, float] = (0.0, 1.0)
    reliability_index: float = math.nan
    calls: dict[str, int] = field(default_factory=dict)
    errors: dict[str, int] = field(default_factory=dict)
    spent: float = 0.0
    split: dict[str, float] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    method: str = ""
    # Runs cut short by dead workers and restarts. They were not charged and change nothing.
    lost: dict[str, int] = field(default_factory=dict, compare=False)
    # Workers at fault, each with its error. Their samples ran elsewhere, so they change nothing.
    set_aside: dict[str, str] = field(default_factory=dict, compare=False)
    reused: dict[str, int] = field(default_factory=dict)  # runs copied in, and not charged
    # Further answers, which docs/answers.md describes. `notes` says why any is empty.
    curve: list[dict[str, Any]] = field(default_factory=list, repr=False, compare=False)
    # The output whose limit `curve` and `quantiles` move.
    curve_output: str = field(default="", repr=False, compare=False)
    quantiles: list[dict[str, Any]] = field(default_factory=list, repr=False, compare=False)
    sweep: list[dict[str, Any]] = field(default_factory=list, repr=False, compare=False)
    modes: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False, compare=False)
    importance: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False, compare=False)
    regions: list[dict[str, Any]] = field(default_factory=list, repr=False, compare=False)
    sensitivities: dict[str, dict[str, Any]] = field(
        default_factory=dict, repr=False, compare=False
    )
    reliability_index_interval: tuple[float, float] = field(init=False, repr=False, compare=False)
    notes: list[str] = field(default_factory=list, repr=False, compare=False)
    questions: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)  # as asked
    units: dict[str, str] = field(default_factory=dict, repr=False, compare=False)  # by input

    def __post_init__(self) -> None:
        ends = tuple(map(_reliability_index, reversed(self.interval)))
        object.__setattr__(self, "reliability_index_interval", ends)


def _reliability_index(p: float) -> float:
    return -NormalDist().inv_cdf(p) if 0 < p < 1 else math.inf if p <= 0 else -math.inf
