"""Cuts the budget of `auto` and `kde-ais` into exploration and rounds, minding its pins."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mfhpc.errors import StudyError
from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive.exploration import LEAST_EXPLORATION
from mfhpc.sampling.context import Context
from mfhpc.sampling.pins import pinned_hf_runs, require_at_least

_FIRM_SHARE = 0.8  # of the least number of HF runs; the LF models may take the others' place
_SMALLEST_ROUND = 2  # HF runs' worth of cost
_SMALLEST_PARTED = (3, 5)  # HF runs in a round: without a target, and with one
_FIRST_ROUND_FOR_TARGET = 3  # the budget then says nothing of how many runs are needed
_ROUNDS_IN_GIVEN_BATCH = 6
_RUNS_FOR_EACH_WORKER = 6  # under way, since the slowest takes about so many times the mean


class Round(NamedTuple):
    hf: int  # runs
    points: int  # further ones, at which the LF models run
    lag: int  # rounds that may be under way, this one included
    last: bool


class Schedule:
    """Each HF run comes with a run of every LF model in use, and with `ratio` more points."""

    def __init__(self, context: Context, batch: int | None, lag: int) -> None:
        self._context, self._batch, self._lag = context, batch, lag
        # Runs that timed HF, checked earlier ones, or were asked for by an older revision.
        self._before = context.calls["hf"]
        self.hf = 0  # runs asked for so far
        self.spent = 0.0  # in rounds

    def point_cost(self, models: Sequence[str]) -> float:
        return sum(self._context.costs[model] for model in models)

    def pinned(self, models: Sequence[str]) -> int | None:
        """The HF runs of all rounds, if pins fix them. The LF models share a pinned r."""
        lf_cost = self.point_cost(models) / max(len(models), 1)
        pinned = pinned_hf_runs(self._context.budget, self._context.costs["hf"], lf_cost)
        return pinned and pinned - self._before

    def least_budget(self, models: Sequence[str], least_runs: int) -> float:
        budget, costs = self._context.budget, self._context.costs
        if not models and (budget.n_e or budget.r):
            pin = "n_e" if budget.n_e else "r"
            raise StudyError("needs a model that is cheaper than hf. Remove it.", f"budget.{pin}")
        require_at_least(budget, "n_q", least_runs)
        require_at_least(budget, "n_e", LEAST_EXPLORATION)
        n_q, n_e = budget.n_q or least_runs, budget.n_e or 0
        if budget.r is None:
            return n_q * costs["hf"] + (n_e and n_e * costs[models[0]])
        require_at_least(budget, "r", len(models) + n_e / max(self.pinned(models) or 0, n_q))
        return n_q * (costs["hf"] + budget.r * self.point_cost(models) / len(models))

    def spare(self, models: Sequence[str], least_runs: int) -> float:
        """What is left beyond the HF runs that must be made, with the LF runs at them."""
        runs = self.pinned(models) or _FIRM_SHARE * least_runs
        return self._context.remaining - runs * self.point_cost(["hf", *models])

    def exploration(self, models: Sequence[str], least_runs: int, emulate: bool) -> dict[str, int]:
        """The most runs that may explore: of the cheapest model, or of each that is emulated."""
        context, budget = self._context, self._context.budget
        if not models or (budget.n_e and context.calls[models[0]] >= budget.n_e):
            return {}
        if budget.n_e:
            calls = {models[0]: min(budget.n_e, context.affordable(models[0]))}
        else:
            share = tuning.EXPLORATION[context.dim > tuning.FEW_INPUTS]
            # The rounds may stop long before a budget with a target is spent.
            most = tuning.EXPLORATION_RUNS[1 + emulate if budget.target_cov else 0]
            cost = min(share * context.remaining, most * context.costs["hf"])
            cost = min(cost, self.spare(models, least_runs) / 2)
            asked = models if emulate else models[:1]
            calls = {model: int(cost / len(asked) / context.costs[model]) for model in asked}
        if budget.r is not None and not budget.n_e:
            most = int((budget.r - len(models)) * (self.pinned(models) or 0) / 3)
            calls = {model: min(n, most) for model, n in calls.items()}
        for_emulator = max(tuning.EMULATOR_RUNS * context.dim, tuning.LEAST_RUNS)
        least = min(LEAST_EXPLORATION, for_emulator) if emulate else LEAST_EXPLORATION
        return {model: n for model, n in calls.items() if n >= least}

    def progress(self, models: Sequence[str]) -> float:
        """The share of the work that has been asked for."""
        if pinned := self.pinned(models):
            return self.hf / pinned
        return self.spent / (self.spent + self._context.remaining or 1.0)

    def next_round(self, models: Sequence[str], ratio: float, saved: int = 0) -> Round | None:
        """`saved` points have been paid for in earlier rounds, but are not yet in the ledger."""
        context, budget, each = self._context, self._context.budget, self.point_cost(models)
        pair, remaining = self.point_cost(["hf", *models]), context.remaining - saved * each
        most = min(context.affordable("hf", *models), int(remaining / pair + 1e-9))
        if (pinned := self.pinned(models)) is not None:
            most = min(most, pinned - self.hf)
        if most < 1:
            return None
        if pinned is not None and models:
            if budget.r is not None:
                calls = sum(context.calls.values()) - context.calls["hf"] + saved * len(models)
                ratio = (budget.r * pinned - calls) / len(models) / most - 1
            ratio = max(0.0, min(ratio, (remaining / most - pair) / each))
        price = pair + ratio * each
        left = most if pinned is not None else remaining / price
        size, lag = self.size(left, price)
        parts = max(1, round(left / size))
        hf = min(most, max(1, round(left / parts) if parts > 1 else int(left + 1e-9)))
        points = 0.0
        if models:
            spare = (remaining * (1 - 1e-12) - hf * pair) / each  # less a hair, for round-off
            takes_the_rest = parts == 1 and pinned is None
            points = max(0.0, min(ratio * (hf + takes_the_rest), spare))
        return Round(hf, int(points), lag, last=parts == 1)

    def started(self, round_: Round, models: Sequence[str]) -> None:
        self.hf += round_.hf
        self.spent += round_.hf * self.point_cost(["hf", *models])
        self.spent += round_.points * self.point_cost(models)

    def workers(self, runs: float) -> int:
        """How many a campaign of so many HF runs keeps busy, though some runs take far longer."""
        size, lag = self.size(runs, self._context.costs["hf"])
        if self._batch is None and not self._context.budget.target_cov:
            size = max(size, runs / tuning.ROUNDS)
        return max(1, round(size * lag / _RUNS_FOR_EACH_WORKER))

    def size(self, left: float, price: float) -> tuple[float, int]:
        """The next round's HF runs, at this price each, and how many rounds may be under way."""
        hf = self._context.costs["hf"]
        first = (
            _FIRST_ROUND_FOR_TARGET
            if self._context.budget.target_cov
            else tuning.LARGEST_FIRST_ROUND
        )
        cost = min(
            max(first * hf, tuning.ROUND_GROWTH * self.spent),
            (self.spent + left * price) / tuning.ROUNDS,
        )
        size = max(max(cost, _SMALLEST_ROUND * hf) / price, 1)
        if self._batch is None:
            # In a very small campaign, each result is worth waiting for.
            small = size < _SMALLEST_PARTED[bool(self._context.budget.target_cov)]
            parts = 1 if self._lag == 1 or small else tuning.ROUNDS_IN_BATCH
            return size, self._lag * parts
        # A large batch is cut into rounds too, so that each result is used as soon as it may be.
        size = (
            min(max(size, self._batch / _ROUNDS_IN_GIVEN_BATCH), self._batch)
            if self._lag > 1
            else self._batch
        )
        size = max(size, tuning.ROUND_GROWTH / 2 * self.hf)
        return size, max(self._lag, math.floor(self._lag * self._batch / size + 0.5))
