"""Turns a coordinator's state into the result and the progress that users are shown."""

import heapq
import time
from typing import Literal

from scipy import special

from mfhpc.backends.base import Backend
from mfhpc.backends.messages import run_name
from mfhpc.campaign.core.coordinator import Coordinator
from mfhpc.campaign.ignored import ignored_settings
from mfhpc.campaign.runtime.caveats import describe_errors, describe_provenance
from mfhpc.campaign.runtime.core_hours import CoreHours
from mfhpc.result import Result, plain
from mfhpc.sampling.estimate import Estimate
from mfhpc.store.status import Progress


def make_result(
    coordinator: Coordinator, status: Literal["finished", "running", "paused"], *notes: str
) -> Result:
    """Return the campaign's result as it stands, with `notes` as its first warnings."""
    graph, counts = coordinator.graph, coordinator.counts
    calls = {model: count.calls for model, count in counts.items()}
    estimate = coordinator.answer.value if status == "finished" else graph.estimate
    estimate = estimate or Estimate(float("nan"), float("inf"), (0.0, 1.0))
    lf_runs = sum(calls.values()) - calls["hf"]
    warnings = [
        *notes,
        *estimate.warnings,
        *graph.notes,
        *describe_provenance(graph.past.provenance),
    ]
    warnings += describe_errors(coordinator, estimate)
    target = graph.budget.target_cov
    if status == "finished" and target is not None and estimate.cov > target:
        warnings.append(f"The budget ran out before target_cov = {target:g} was reached.")
    if status == "finished":
        warnings += ignored_settings(graph.study)
    return Result(
        status,
        float(estimate.probability),
        float(estimate.cov),
        (float(estimate.interval[0]), float(estimate.interval[1])),
        reliability_index=-float(special.ndtri(estimate.probability)),
        calls=calls,
        errors={model: count.errors for model, count in counts.items()},
        spent=graph.ledger.price(calls),
        split={
            "n_e": lf_runs if estimate.n_e is None else estimate.n_e,
            "n_q": calls["hf"],
            "r": lf_runs / calls["hf"] if calls["hf"] else 0.0,
        },
        diagnostics=plain(estimate.diagnostics),
        warnings=warnings,
        method=graph.study.method,
        reused={
            model: sum(p["rows"] for p in graph.reused if p["model"] == model) for model in counts
        }
        if graph.study.reuse
        else {},
        set_aside=coordinator.set_aside_before | coordinator.set_aside,
        lost={model: count.lost for model, count in counts.items()},
    )


class ProgressReader:
    """Reads a running coordinator, from another thread."""

    def __init__(self, coordinator: Coordinator, backend: Backend) -> None:
        self._coordinator, self._backend = coordinator, backend
        self._began = time.time()
        self._first: tuple[float, float] | None = None  # time and spending when work got going

    def read(self, result: Result) -> Progress:
        coordinator, now = self._coordinator, time.time()
        dispatcher, total = coordinator.dispatcher, coordinator.study.budget.total
        usage, stage = CoreHours(coordinator), coordinator.graph.stage
        if down := [model for model, triage in coordinator.triage.items() if triage.in_outage]:
            stage = f"waiting for {', '.join(down)} to work again"
        hours = usage.used(now)
        if result.status != "running":
            return Progress(result, stage, total, elapsed=now - self._began, core_hours=hours)
        flights = list(dispatcher.flights.values())
        pools = {room.pool: room.workers for room in map(self._backend.capacity, result.calls)}
        workers = sum(pools.values())
        oldest = heapq.nsmallest(min(5, workers), flights, key=lambda flight: flight.since)
        if self._first is None and flights:
            self._first = now, result.spent
        return Progress(
            result,
            stage,
            total,
            busy=min(len(flights), workers),
            workers=workers,
            elapsed=now - self._began,
            time_left=self._time_left(result, now),
            running=dict(dispatcher.running),
            longest=[
                (run_name(f.task.model, f.task.step, f.task.samples[0]), f.since) for f in oldest
            ],
            updated=now,
            core_hours=hours,
            running_seconds=usage.in_flight(now),
        )

    def _time_left(self, result: Result, now: float) -> float | None:
        """Estimate the seconds until the budget is spent or `target_cov` is reached."""
        if self._first is None or result.spent <= self._first[1]:
            return None
        budget = self._coordinator.study.budget
        goal = budget.total
        if budget.target_cov is not None:
            goal = min(goal, result.spent * min(result.cov / budget.target_cov, 1e9) ** 2)
        rate = (result.spent - self._first[1]) / (now - self._first[0])
        return max(0.0, goal - result.spent) / rate
