"""The real coordinator and store, with simulated workers and a simulated clock.

The clock runs as fast as the real one while the coordinator works, and jumps when it waits.
So all that the coordinator costs, syncs included, is paid for in idle workers.
"""

import heapq
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

import mfhpc
from benchmarks.orchestration import work
from benchmarks.problems.harder import parallel
from benchmarks.runner import percent, print_table
from benchmarks.trials import peak_megabytes, trials
from mfhpc import problems
from mfhpc.backends.base import Backend
from mfhpc.backends.messages import Capacity, Outcome, Task
from mfhpc.campaign.check import make_plan
from mfhpc.campaign.runtime.pause import PauseControl
from mfhpc.campaign.runtime.session import Session
from mfhpc.problems import Problem
from mfhpc.problems.base import standard_normals

MEAN_SECONDS = 60.0
RUNS_FOR_EACH_WORKER = 6
_FILE_EVENTS = (
    "open",
    "os.rename",
    "os.remove",
    "os.mkdir",
    "os.listdir",
    "os.scandir",
    "os.utime",
)


class Simulated(Backend):
    def __init__(self, workers: int, straggler: int | None = None) -> None:
        """With a `straggler`, that run takes ten times as long as all the others."""
        self._straggler = straggler
        self._room, self._rng = Capacity(workers), np.random.default_rng(0)
        self._ends: list[tuple[float, int, Outcome]] = []
        self._skipped = self.own_processor_time = 0.0
        self.runs: list[tuple[float, float]] = []  # start and length of each HF run

    def clock(self) -> float:
        return time.monotonic() + self._skipped

    def capacity(self, model: str) -> Capacity:
        return self._room

    def submit(self, task: Task) -> None:
        before = time.process_time()
        outcome, now = self.evaluator.execute(task), self.clock()
        if task.model == "hf":
            for row in range(len(outcome.seconds)):
                outcome.seconds[row] = work.duration(self._rng.standard_normal(), MEAN_SECONDS)
                if self._straggler is not None:
                    slow = len(self.runs) == self._straggler
                    outcome.seconds[row] = MEAN_SECONDS * (10 if slow else 1)
                self.runs.append((now, outcome.seconds[row]))
        heapq.heappush(self._ends, (now + outcome.seconds.sum(), task.id, outcome))
        self.own_processor_time += time.process_time() - before

    def idle(self) -> None:
        fitting = any(thread.name.endswith("(_compute)") for thread in threading.enumerate())
        if self._ends and not fitting:
            self._skipped += max(0.0, self._ends[0][0] - self.clock())
        while self._ends and self._ends[0][0] <= self.clock() + 1e-9:
            self.post(heapq.heappop(self._ends)[2])


def _independent(workers: int) -> tuple:
    model = mfhpc.Model(work.nothing, cost=1)
    study = mfhpc.Study(standard_normals(6), {"hf": model}, "mc", RUNS_FOR_EACH_WORKER * workers)
    backend, operations = Simulated(workers), [0]

    def count(event: str, _: object) -> None:
        operations[0] += event in _FILE_EVENTS

    def counted(function: Callable[..., Any], *arguments: Any) -> Any:
        operations[0] += 1
        return function(*arguments)

    with tempfile.TemporaryDirectory() as folder:
        mfhpc.run(problems.parabola().study("mc", 10), Path(folder, "warm"))
        sys.addaudithook(count)
        before = time.process_time()
        with (
            patch("mfhpc.store.store.time", SimpleNamespace(monotonic=backend.clock)),
            patch("os.write", partial(counted, os.write)),
            patch("os.fsync", partial(counted, os.fsync)),
        ):
            Session(study, Path(folder, "out"), backend, PauseControl()).run()
        used = time.process_time() - before - backend.own_processor_time
    starts, seconds = np.array(backend.runs).T
    # While runs still wait: after that, even an ideal schedule has idle workers.
    loaded = starts.max() - starts.min()
    busy = np.minimum(seconds, starts.max() - starts).sum() / workers / loaded
    ideal = work.ideal_span(seconds, workers) / work.span(starts, seconds)
    megabytes = peak_megabytes()
    costs = percent(used / loaded), f"{megabytes} MB", round(operations[0] / loaded)
    return workers, f"{100 * busy:.1f} %", f"{ideal:.3f}", *costs


def independent() -> None:
    header = ("workers", "busy", "share of ideal", "share of a core", "memory", "file operations/s")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        print_table(header, fresh.map(_independent, (100, 1000, 10_000)))


def _one_run_to_a_task(problem: Problem, method: Any, budget: int) -> mfhpc.Study:
    """As for a real solver. A vectorised call is never divided."""
    hf = mfhpc.Model(problem.models["hf"].kind_keys.python, cost=1, vectorized=True, batch=1)
    return mfhpc.Study(problem.inputs, {**problem.models, "hf": hf}, method, budget)


def _simulate(study: mfhpc.Study, workers: int, straggler: int | None = None) -> np.ndarray:
    """The starts and the lengths of the HF runs."""
    backend = Simulated(workers, straggler)
    with tempfile.TemporaryDirectory() as folder:
        Session(study, Path(folder), backend, PauseControl(), stored=False).run()
    return np.array(backend.runs).T


def _busy(starts: np.ndarray, seconds: np.ndarray, workers: int) -> str:
    return percent(seconds.sum() / workers / work.span(starts, seconds))


def _parallel_row(problem: Callable[[], Problem], batch: int | None, seeds: int) -> tuple:
    method = {"name": "auto", **({"batch": batch} if batch else {})}
    study = _one_run_to_a_task(problem(), method, 1200)
    workers = make_plan(study, {name: model.cost for name, model in study.models.items()}).workers
    starts, seconds = _simulate(study, workers)
    loaded = np.minimum(seconds, starts.max() - starts).sum() / workers / np.ptp(starts)
    ideal = seconds.sum() / workers / work.ideal_span(seconds, workers)
    timing = percent(loaded), _busy(starts, seconds, workers), percent(ideal)
    error = trials(problem, method, 1200, seeds).error
    return problem().name, batch or "default", workers, *timing, percent(error)


def stragglers() -> None:
    places = (10, 200, 500)
    studies = (
        _one_run_to_a_task(problems.quadratic(), m, 900) for m in ("cvis", "auto", "kde-ais")
    )
    rows = ((f"`{s.method}`", *(_busy(*_simulate(s, 16, k), 16) for k in places)) for s in studies)
    print_table(("busy, of 16 workers", *(f"run {k} is slow" for k in places)), rows)


def adaptive(seeds: int = 8) -> None:
    cases = [(p, batch) for p in (problems.four_branch, parallel) for batch in (None, 300)]
    header = (
        "problem",
        "`batch`",
        "workers by `check`",
        "busy while runs wait",
        "busy",
        "ideal",
        "error",
    )
    print_table(header, (_parallel_row(*case, seeds) for case in cases))
