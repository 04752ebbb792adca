"""Cuts the budget into exploration and rounds, and keeps to a fixed n_e, n_q or r."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mfhpc.errors import StudyError
from mfhpc.methods.auto.lf.exploration import LEAST_EXPLORATION
from mfhpc.methods.auto.settings import Settings
from mfhpc.sampling.context import Context
from mfhpc.sampling.fixed_split import fixed_hf_runs, require_at_least

LEAST_RUNS = 20  # A campaign needs so many runs of HF, ...
LEAST_RUNS_WITH_EARLIER = 5  # ... or so many beside earlier ones.
# With a target_cov the budget says little of what is needed, so it is planned for as if it were
# this many runs.
RUNS_FOR_TARGET = 100
_ROUNDS_IN_GIVEN_BATCH = 6
_RUNS_FOR_EACH_WORKER = 6  # The slowest of many runs takes about so many times the mean.


class Round(NamedTuple):
    hf: int  # runs
    points: int  # further points, at which only the LF models run
    lag: int  # the rounds that may be under way, this one included
    last: bool


class Schedule:
    """Plans rounds in which each HF run comes with a run of each LF model, and further points."""

    def __init__(self, context: Context, settings: Settings, batch: int | None, lag: int) -> None:
        self._context, self._settings, self._batch, self._lag = context, settings, batch, lag
        # These runs timed HF, checked earlier ones, or were asked for by an older revision.
        self._before = context.calls["hf"]
        self.least_runs = LEAST_RUNS_WITH_EARLIER if context.has_earlier else LEAST_RUNS
        self.hf = 0  # the runs that rounds have asked for
        self.spent = 0.0  # by rounds

    def point_cost(self, models: Sequence[str]) -> float:
        return sum(self._context.costs[model] for model in models)

    def fixed_runs(self, models: Sequence[str]) -> int | None:
        """Return the HF runs of all rounds, if n_q or r fixes them. The LF models share r."""
        lf_cost = self.point_cost(models) / max(len(models), 1)
        fixed = fixed_hf_runs(self._context.budget, self._context.costs["hf"], lf_cost)
        return fixed and fixed - self._before

    def least_budget(self, models: Sequence[str]) -> float:
        budget, costs = self._context.budget, self._context.costs
        if not models and (budget.n_e or budget.r):
            key = "n_e" if budget.n_e else "r"
            raise StudyError("needs a model that is cheaper than hf. Remove it.", f"budget.{key}")
        require_at_least(budget, "n_q", self.least_runs)
        require_at_least(budget, "n_e", LEAST_EXPLORATION)
        n_q, n_e = budget.n_q or self.least_runs, budget.n_e or 0
        if budget.r is None:
            return n_q * costs["hf"] + (n_e and n_e * costs[models[0]])
        require_at_least(budget, "r", len(models) + n_e / max(self.fixed_runs(models) or 0, n_q))
        return n_q * (costs["hf"] + budget.r * self.point_cost(models) / len(models))

    def spare(self, models: Sequence[str]) -> float:
        """Return what is left beyond the HF runs that must be made, and the LF runs beside them.

        The LF models may take the place of a fifth of the least number of runs.
        """
        runs = self.fixed_runs(models) or 0.8 * self.least_runs
        return self._context.remaining - runs * self.point_cost(["hf", *models])

    def exploration(self, models: Sequence[str], emulate: bool) -> dict[str, int]:
        """Return the runs that may precede HF's: of the cheapest model, or of each to emulate."""
        context, budget = self._context, self._context.budget
        if not models or (budget.n_e and context.calls[models[0]] >= budget.n_e):
            return {}
        if budget.n_e:
            calls = {models[0]: min(budget.n_e, context.affordable(models[0]))}
        else:
            # Without emulators, the rounds cost several times as much as their HF runs.
            needed = RUNS_FOR_TARGET * (1 if emulate else 4) if budget.target_cov else math.inf
            planned = min(context.remaining, needed * context.costs["hf"])
            cost = min(self._settings.exploration_share * planned, self.spare(models) / 2)
            asked = models if emulate else models[:1]
            calls = {model: int(cost / len(asked) / context.costs[model]) for model in asked}
        if budget.r is not None and not budget.n_e:
            most = int((budget.r - len(models)) * (self.fixed_runs(models) or 0) / 3)
            calls = {model: min(n, most) for model, n in calls.items()}
        for_emulator = max(3 * context.dim, LEAST_RUNS)
        least = min(LEAST_EXPLORATION, for_emulator) if emulate else LEAST_EXPLORATION
        return {model: n for model, n in calls.items() if n >= least}

    def progress(self, models: Sequence[str]) -> float:
        """Return the share of the work that has been asked for."""
        if fixed := self.fixed_runs(models):
            return self.hf / fixed
        share = self.spent / (self.spent + self._context.remaining or 1.0)
        return max(share, self.hf / (4 * RUNS_FOR_TARGET) if self._context.budget.target_cov else 0)

    def next_round(self, models: Sequence[str], ratio: float, saved: int = 0) -> Round | None:
        """Plan a round with `ratio` further points for each HF run, if the budget allows one.

        Earlier rounds have `saved` some points, which the ledger does not know of yet.
        """
        context, budget, each = self._context, self._context.budget, self.point_cost(models)
        pair, remaining = self.point_cost(["hf", *models]), context.remaining - saved * each
        most = min(context.affordable("hf", *models), int(remaining / pair + 1e-9))
        if (fixed := self.fixed_runs(models)) is not None:
            most = min(most, fixed - self.hf)
        if most < 1:
            return None
        if fixed is not None and models:
            if budget.r is not None:
                calls = sum(context.calls.values()) - context.calls["hf"] + saved * len(models)
                ratio = (budget.r * fixed - calls) / len(models) / most - 1
            ratio = max(0.0, min(ratio, (remaining / most - pair) / each))
        price = pair + ratio * each
        left = most if fixed is not None else remaining / price
        size, lag = self._size(left, price)
        parts = max(1, round(left / size))
        hf = min(most, max(1, round(left / parts) if parts > 1 else int(left + 1e-9)))
        points = 0.0
        if models:
            spare = (remaining * (1 - 1e-12) - hf * pair) / each  # The factor is for round-off.
            takes_the_rest = parts == 1 and fixed is None
            points = max(0.0, min(ratio * (hf + takes_the_rest), spare))
        return Round(hf, int(points), lag, last=parts == 1)

    def started(self, round_: Round, models: Sequence[str]) -> None:
        self.hf += round_.hf
        self.spent += round_.hf * self.point_cost(["hf", *models])
        self.spent += round_.points * self.point_cost(models)

    def workers(self, runs: float) -> int:
        """Return how many workers a campaign of so many HF runs keeps busy."""
        size, lag = self._size(runs, self._context.costs["hf"])
        if self._batch is None and not self._context.budget.target_cov:
            size = max(size, runs / self._settings.rounds)
        return max(1, round(size * lag / _RUNS_FOR_EACH_WORKER))

    def _size(self, left: float, price: float) -> tuple[float, int]:
        """Return the next round's HF runs, at this price each, and the rounds to have under way."""
        settings, hf = self._settings, self._context.costs["hf"]
        target = self._context.budget.target_cov
        first = 3 if target else settings.largest_first_round
        cost = max(first * hf, settings.round_growth * self.spent)
        cost = min(cost, (self.spent + left * price) / settings.rounds)
        size = max(max(cost, 2 * hf) / price, 1)
        if self._batch is None:
            # A batch is two rounds, unless they are so small that each is worth waiting for.
            small = size < (5 if target else 3)
            return size, self._lag * (1 if self._lag == 1 or small else 2)
        # A large batch is cut into rounds too, so that each result is used as soon as it may be.
        size = min(max(size, self._batch / _ROUNDS_IN_GIVEN_BATCH), self._batch)
        size = max(size if self._lag > 1 else self._batch, settings.round_growth / 2 * self.hf)
        return size, max(self._lag, math.floor(self._lag * self._batch / size + 0.5))
