"""Campaigns whose models cost next to nothing, so that their time is the method's own."""

from collections.abc import Callable
from typing import Any

import numpy as np

import mfhpc
from benchmarks.problems import engineering, rough
from mfhpc import problems
from mfhpc.problems.base import vectorised


def sweep(values: int, budget: Any) -> mfhpc.Study:
    """Return the truss with a factor on its loads, which is swept."""
    model = vectorised(lambda x: engineering.truss(np.hstack([x[:, :4], x[:, 4:10] * x[:, 10:]])))
    inputs = {**engineering.problem("truss-10").inputs, "factor": 1}
    swept = {"input": "factor", "values": np.linspace(0.8, 1.3, values).round(3)}
    return mfhpc.Study(inputs, {"hf": model}, "auto", budget, 1, questions={"sweep": swept})


def eight_outputs() -> mfhpc.Study:
    """Return eight bolts under a common load, each of which is an output."""
    outputs = {f"bolt{i}": {"fails_below": 0} for i in range(8)}
    model = vectorised(lambda x: x[:, :8] - 0.8 * x[:, 8:], outputs=outputs)
    return mfhpc.Study(rough.problem("bolts-9").inputs, {"hf": model}, "auto", 200, 1)


STUDIES: dict[str, Callable[[], mfhpc.Study]] = {
    "truss-10, budget 60": lambda: engineering.problem("truss-10").study("auto", 60, 1),
    "quadratic with LF, 600": lambda: problems.quadratic().study("auto", 600, 1),
    "the same, 20,000": lambda: problems.quadratic().study("auto", 20_000, 1),
    "beam-33 with LF, 150": lambda: rough.problem("beam-33").study("auto", 150, 1),
    "duffing-100 with LF, 500": lambda: engineering.problem("duffing-100", 0.02).study(
        "auto", 500, 1
    ),
    "exponential-1000 with LF, 600": lambda: problems.exponential().study("auto", 600, 1),
    "truss-10, a sweep of 11 values to a CoV of 5 %": lambda: sweep(
        11, {"total": 600, "target_cov": 0.05}
    ),
    "eight outputs, 200": eight_outputs,
}
