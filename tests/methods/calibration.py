"""Runs an estimator over many seeds, and says what is wrong with its statistics."""

import math

import numpy as np

from mfhpc.campaign.core.estimation import run_method
from mfhpc.campaign.core.graph import Graph

# Observed over claimed variance. With 200 seeds that ratio has a standard error of about 0.12, so
# an honest method stays inside, and one that claims half or twice its variance does not.
LEAST_RATIO, MOST_RATIO = 0.6, 1.45
LEAST_COVERAGE = 0.88
MOST_BIAS = 3  # standard errors
SLACK = 0.05  # a ratio or a Bayesian estimator may be off by this part of its own spread


def estimate(study):
    """What `mfhpc.run` would estimate, in less time: nothing is dispatched or recorded."""
    graph = Graph(study)
    return complete(graph, run_method(graph, [study.budget]))


def complete(graph, coroutine):
    """Runs a coroutine's steps as soon as it asks for them, and returns its result."""
    study, answer = graph.study, graph.spawn(coroutine)
    while graph.scheduler.advance() or not answer.done:
        while graph.new_steps:
            step = graph.new_steps.pop()
            values = study.simulators[step.model].call(step.x, gradient=False)
            g = study.models[step.model].limit_state(values)
            rows = {"sample": np.arange(len(g)), "g": g, "status": np.isnan(g), "seconds": 0}
            graph.deliver(step, rows | {"response": values[:, 0], "outputs": values})
        while graph.computations:
            computation = graph.computations.pop()
            graph.computed(computation, computation.function())
    return answer.value


def faults(estimates, truth, biased=False):
    """`estimates` have a probability, a cov and an interval. No fault is an empty dict."""
    p, cov = np.array([(e.probability, e.cov) for e in estimates]).T
    spread = p.std(ddof=1)
    bias = (p.mean() - truth) / (spread * (1 / math.sqrt(len(p)) + SLACK))
    found = p > 0  # the others claim only a bound
    ratio = p[found].var(ddof=1) / np.mean((p[found] * cov[found]) ** 2)
    coverage = np.mean([e.interval[0] <= truth <= e.interval[1] for e in estimates])
    checks = {
        "bias": (bias, biased or abs(bias) < MOST_BIAS),
        "variance": (ratio, LEAST_RATIO < ratio < MOST_RATIO),
        "coverage": (coverage, coverage >= LEAST_COVERAGE),
    }
    return {name: round(float(value), 2) for name, (value, fine) in checks.items() if not fine}
