"""The root of the task graph: redo errors, measure costs, check earlier runs, run the method."""

import math
from collections.abc import Sequence

import numpy as np

from mfhpc import methods
from mfhpc.budget import Budget
from mfhpc.campaign.core.graph import Graph
from mfhpc.campaign.core.ledger import exact
from mfhpc.campaign.core.verification import check_cost, check_earlier_runs
from mfhpc.errors import StudyError
from mfhpc.methods.base import Method
from mfhpc.sampling.estimate import Estimate
from mfhpc.store.provenance import Restart
from mfhpc.study import cautions

MAX_RUNS = 10**9
_TIMED_RUNS = 3
_TIMED_ROWS = 64  # of a vectorised model, where a few would measure only the call


async def run_method(graph: Graph, budgets: Sequence[Budget]) -> Estimate:
    """Run the study's method under each of the `budgets` that the campaign has had, in turn.

    Replaying each keeps all its runs in use.
    """
    restart = graph.past.provenance.restart
    budgets = budgets[restart["budgets"] :] if restart else budgets
    graph.set_budget(budgets[0])
    if graph.past.to_redo:
        graph.report("redoing errors")
        for redone in [graph.redo(step) for step in graph.past.to_redo]:
            await redone
        graph.past.to_redo = {}
    await _measure_costs(graph)
    if not restart:
        make_method(graph, check_cost(graph))  # a small budget is refused before any check
    await check_earlier_runs(graph)
    if restart:
        for model, calls in restart["calls"].items():
            graph.ledger.reserve(model, calls - graph.ledger.calls[model])
        graph.prefix = f"revision-{graph.past.provenance.revision}/"
    method = make_method(graph)
    for budget in budgets:
        graph.set_budget(budget)
        estimate = await method.advance()
    graph.method = method
    graph.notes += _cautions(graph, estimate)
    return _after_restart(graph, estimate, restart) if restart else estimate


def _cautions(graph: Graph, estimate: Estimate) -> list[str]:
    """Return the cautions of `mfhpc check`, with the campaign's runs in place of a trial run."""
    study = graph.study
    found = cautions.of_study(study)
    if estimate.interval[0] > 0.5:
        found.append(cautions.of_common_failure("hf", "more often than not"))
    visits = graph.hf_visits + graph.rare_states.visits(graph.earlier("hf").u)
    found += cautions.of_unseen_states(study, visits, estimate)
    return [*found, *cautions.of_responses(study, "hf", *graph.hf_range)]


def _after_restart(graph: Graph, estimate: Estimate, restart: Restart) -> Estimate:
    """Return the new estimate, or the older revision's if that is the better one.

    What was left of the budget may have been too little to improve on it.
    """
    # Only new runs can show where a surrogate is wrong, and so make its interval a measured one.
    runs = graph.ledger.calls["hf"] - restart["calls"]["hf"]
    checked = runs >= methods.find_method(graph.study.method).least_new_runs
    if not checked:
        estimate = estimate.with_warnings(
            f"The budget left {runs} runs of hf to check what was learnt from the runs of an older "
            f"{graph.study.method}, so the interval may be too narrow. Raise the budget."
        )
    if not (older := restart["estimate"]):
        return estimate
    p, (low, high) = older["probability"], older["interval"]
    if not low or (checked and estimate.interval[1] * low <= estimate.interval[0] * high):
        return estimate
    if checked and estimate.interval[0] > high:  # it has found failures that the older had not
        return estimate
    summary = "This is the estimate that an older revision of the method had reached."
    cov = older.get("cov") or math.log(high / low) / (2 * 1.96)
    return Estimate(p, cov, (low, high), n_e=estimate.n_e).with_diagnostics(summary=summary)


def make_method(graph: Graph, beside: float = 0.0) -> Method:
    """Build the study's method.

    Raise `StudyError` if the budget does not suffice for it and for the cost `beside`, or would buy
    too many runs.
    """
    study, budget = graph.study, graph.budget
    method = methods.find_method(study.method)(graph, study.options)
    if graph.prefix:  # it goes on with whatever is left
        return method
    least = graph.ledger.price(graph.ledger.calls) + beside + method.least_budget()
    least = _round_up(least) if least > budget.total else least
    if least > budget.total:
        fixed = f" with this {' and '.join(budget.fixed)}" if budget.fixed else ""
        measured = any(model.cost is None for model in study.models.values())
        raise StudyError(
            f"{budget.total:.10g} is too small: {study.method} needs at least {least:.10g}"
            f"{' core-seconds' if measured else ''}{fixed}. Raise it.",
            "budget.total",
            study.path,
        )
    if budget.target_cov is None and sum(method.plan().calls.values()) > MAX_RUNS:
        raise StudyError(
            f"would buy more than {MAX_RUNS:,} runs, the most that a campaign can hold. "
            "Lower it, declare each model's cost, or set target_cov.",
            "budget.total",
            study.path,
        )
    return method


def _round_up(amount: float) -> float:
    """Round up to four significant digits."""
    unit = exact(10.0 ** (math.floor(math.log10(amount)) - 3))
    return float(math.ceil(exact(amount) / unit) * unit)


async def _measure_costs(graph: Graph) -> None:
    """Time a few runs of each model that has no cost, and set that in core-seconds."""
    simulators = graph.study.simulators
    steps = []
    for name in sorted(set(simulators) - set(graph.costs)):
        graph.report("measuring costs")
        size = _TIMED_ROWS if simulators[name].batch else _TIMED_RUNS
        u = graph.rng(f"timing/{name}").standard_normal((size, graph.dim))
        steps.append(graph.add_step(f"timing/{name}", name, u))
    for step in steps:
        await step.future
        error = np.isnan(step.outputs).any(axis=1)
        seconds = step.seconds if error.all() else step.seconds[~error]
        cost = max(float(f"{np.median(seconds) * simulators[step.model].cores:.3g}"), 1e-9)
        graph.ledger.set_cost(step.model, graph.decide(f"cost/{step.model}", cost))
