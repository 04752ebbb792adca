"""Describes the progress of a running campaign in labelled lines."""

import math
import time
from typing import Protocol

from mfhpc.findings import Findings
from mfhpc.text import format_duration
from mfhpc.wording.formats import (
    count,
    format_amount,
    format_interval,
    format_percent,
    format_probability,
    name_workers,
)


class ProgressView(Protocol):
    """The fields of `store.status.Progress` that are shown to the user."""

    @property
    def result(self) -> Findings: ...
    @property
    def stage(self) -> str: ...
    @property
    def total(self) -> float: ...
    @property
    def busy(self) -> int: ...
    @property
    def workers(self) -> int: ...
    @property
    def time_left(self) -> float | None: ...
    @property
    def longest(self) -> list[tuple[str, float]]: ...
    @property
    def updated(self) -> float: ...


def progress_rows(progress: ProgressView) -> list[tuple[str, str]]:
    """Return the label and the text of each line of a progress display."""
    result = progress.result
    runs = [
        f"{model} {calls:,}"
        + (f" ({count(errors, 'error')})" if (errors := result.errors.get(model)) else "")
        for model, calls in result.calls.items()
    ]
    share = format_percent(result.spent / progress.total if progress.total else 0)
    estimate = "none yet"
    if not math.isnan(result.probability):
        interval = format_interval(result.interval)
        estimate = f"{format_probability(result.probability)} (95 %: {interval})"
    left = "not yet known" if progress.time_left is None else format_duration(progress.time_left)
    rows = [
        ("stage", progress.stage),
        ("runs", ", ".join(runs)),
        ("budget", f"{format_amount(result.spent)} of {format_amount(progress.total)} ({share})"),
        ("workers", f"{progress.busy} of {progress.workers} busy"),
        ("estimate", estimate),
        ("time left", left),
    ]
    if result.set_aside:
        rows.append(("set aside", name_workers(result.set_aside)))
    ages = [(name, (progress.updated or time.time()) - since) for name, since in progress.longest]
    slow = [f"{name} for {format_duration(age)}" for name, age in ages if age > 2]
    return rows + [("" if i else "longest", text) for i, text in enumerate(slow)]
