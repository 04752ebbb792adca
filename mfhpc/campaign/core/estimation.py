"""The root of the task graph: measure unknown costs, then run the method to each budget."""

import math
from collections.abc import Sequence

import numpy as np

from mfhpc import methods
from mfhpc.budget import Budget
from mfhpc.campaign.core.graph import Graph
from mfhpc.campaign.core.ledger import exact
from mfhpc.errors import StudyError
from mfhpc.methods.base import Method
from mfhpc.sampling.estimate import Estimate

MAX_RUNS = 10**9
_TIMED_RUNS = 3
_TIMED_ROWS = 64  # of a vectorised model, where a few would measure only the call


async def run_method(graph: Graph, budgets: Sequence[Budget]) -> Estimate:
    """`budgets` are those the campaign has had. Replaying each keeps all its runs in use."""
    graph.set_budget(budgets[0])
    await _measure_costs(graph)
    method = make_method(graph)
    for budget in budgets:
        graph.set_budget(budget)
        estimate = await method.advance()
    return estimate


def make_method(graph: Graph) -> Method:
    """The study's method, once the budget is known to suffice."""
    study, budget = graph.study, graph.budget
    method = methods.find_method(study.method)(graph, study.options)
    least = graph.ledger.price(graph.ledger.calls) + method.least_budget()
    least = _round_up(least) if least > budget.total else least
    if least > budget.total:
        pinned = f" with this {' and '.join(budget.pins)}" if budget.pins else ""
        measured = any(model.cost is None for model in study.models.values())
        raise StudyError(
            f"{budget.total:.10g} is too small: {study.method} needs at least {least:.10g}"
            f"{' core-seconds' if measured else ''}{pinned}. Raise it.",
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
    unit = exact(10.0 ** (math.floor(math.log10(amount)) - 3))
    return float(math.ceil(exact(amount) / unit) * unit)


async def _measure_costs(graph: Graph) -> None:
    simulators = graph.study.simulators
    steps = []
    for name in sorted(set(simulators) - set(graph.costs)):
        graph.report("measuring costs")
        size = _TIMED_ROWS if simulators[name].batch else _TIMED_RUNS
        u = graph.rng(f"timing/{name}").standard_normal((size, graph.dim))
        steps.append(graph.add_step(f"timing/{name}", name, u))
    for step in steps:
        await step.future
        seconds = step.seconds if step.error.all() else step.seconds[~step.error]
        cost = max(float(f"{np.median(seconds) * simulators[step.model].cores:.3g}"), 1e-9)
        graph.ledger.set_cost(step.model, graph.decide(f"cost/{step.model}", cost))
