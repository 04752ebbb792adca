"""Real workers with sleeping models: how near to the ideal schedule, and how many runs a second."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import mfhpc
from benchmarks.orchestration import work
from benchmarks.orchestration.engines import sleeping_study, stored_times
from benchmarks.runner import percent, print_table
from mfhpc import problems

RUNS_FOR_EACH_WORKER = 60
MPI_ON_LOOPBACK = {
    "UCX_TLS": "self,sm,tcp",
    "UCX_NET_DEVICES": "lo",
    "FI_TCP_IFACE": "lo",
    "HYDRA_IFACE": "lo",
}


def time_engine(engine: str, seconds: list[float], workers: int) -> float:
    launcher = ["mpiexec", "-n", str(workers + 1)] if "MPI" in engine else []
    command = [sys.executable, "-m", "benchmarks.orchestration.engines", engine, str(workers)]
    environment = {**os.environ, **MPI_ON_LOOPBACK, "PYTHONPATH": str(Path(__file__).parents[2])}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "seconds.json").write_text(json.dumps(seconds))
        done = subprocess.run(
            [*launcher, *command], cwd=folder, env=environment, capture_output=True, text=True
        )
    if done.returncode:
        raise RuntimeError(f"{engine} failed:\n{done.stderr[-3000:]}")
    return float(done.stdout.split()[-1])


def _sleeps(runs: int) -> list[float]:
    """Those that `work.sleeper` makes in `sleeping_study`, in sample order."""
    points: list[float] = []
    mfhpc.run(sleeping_study(runs, lambda x: points.append(x[0]) or 1.0))
    return [work.duration(z, 0.2) for z in points]


def independent(engines: list[str]) -> None:
    sleeps = {workers: _sleeps(RUNS_FOR_EACH_WORKER * workers) for workers in (16, 32)}

    def shares(engine: str) -> Iterator[str]:
        for workers, seconds in sleeps.items():
            yield f"{work.ideal_span(seconds, workers) / time_engine(engine, seconds, workers):.3f}"

    rows = ((engine, *shares(engine)) for engine in engines)
    print_table(("share of the ideal schedule", "16 workers", "32 workers"), rows)


def throughput(engines: list[str]) -> None:
    def rate(engine: str) -> int:
        runs = 200_000 if engine.startswith("mfhpc") else 3000
        return round(runs / time_engine(engine, [0] * runs, 2))

    print_table(("engine", "runs a second, 2 workers"), ((e, rate(e)) for e in engines))


def _method_row(method: str, workers: int = 16) -> tuple:
    problem = problems.quadratic()
    models = {**problem.models, "hf": mfhpc.Model(work.slow_quadratic, cost=1)}
    with tempfile.TemporaryDirectory() as folder:
        mfhpc.run(mfhpc.Study(problem.inputs, models, method, 900, seed=1), folder, workers=workers)
        starts, seconds = stored_times(folder)
    took, ordered = work.span(starts, seconds), seconds[np.argsort(starts)]
    barriers = sum(ordered[i : i + workers].max() for i in range(0, len(ordered), workers))
    busy = percent(seconds.sum() / workers / took)
    return f"`{method}`", len(seconds), busy, f"{barriers / took:.2f}"


def methods() -> None:
    header = ("method", "HF runs", "workers busy", "speed over barriers")
    print_table(header, map(_method_row, ("cvis", "auto", "kde-ais")))
