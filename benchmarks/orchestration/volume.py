"""Millions of cheap evaluations: the store's cost, its growth, and how fast it is read."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import zarr

import mfhpc
from benchmarks.orchestration import work
from benchmarks.runner import print_table
from benchmarks.trials import peak_megabytes
from mfhpc.problems.base import standard_normals
from mfhpc.store import records

MILLION = 10**6
_calls: list[float] = []


def noted(x: np.ndarray) -> np.ndarray:
    _calls.append(time.perf_counter())
    return work.cheap(x)


def study(budget: float, method: str = "mc") -> mfhpc.Study:
    models = {"hf": mfhpc.Model(noted, cost=1, vectorized=True)}
    if method == "cvis":
        models["lf"] = mfhpc.Model(noted, cost=0.001, vectorized=True, fails_below=1)
    return mfhpc.Study(standard_normals(6), models, method, budget, seed=1)


def timed(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def straight_to_zarr(folder: Path, names: tuple[str, ...] = ()) -> None:
    """The same columns, or the named ones, with Zarr's defaults and no sync."""
    x = np.random.default_rng(1).standard_normal((MILLION, 6))
    g, group = work.cheap(x), zarr.open_group(folder, mode="w")
    for name, kind, _ in records.columns(6, 6, 1, False):
        values = {"x": x, "u": x, "response": g, "g": g}.get(name, np.zeros(MILLION, kind))
        if name in names or not names:
            group.create_array(name, data=values)


def _grow(runs: int) -> tuple[float, int, int]:
    with tempfile.TemporaryDirectory() as folder:
        mfhpc.run(study(100), Path(folder, "warm"))
        seconds = timed(partial(mfhpc.run, study(runs), Path(folder, "out")))
        files = sum(path.is_file() for path in Path(folder, "out").rglob("*"))
    return seconds, peak_megabytes(), files


def _resume(folder: Path, method: str, budget: float) -> tuple[str, str]:
    made = timed(partial(mfhpc.run, study(budget, method), folder))
    stored = sum(mfhpc.open(folder).result.calls.values())
    _calls.clear()
    start = time.perf_counter()
    mfhpc.run(study(1.05 * budget, method), folder)
    label = f"Resume of `{method}` with {stored:,} runs, to its first new one"
    return label, f"{_calls[0] - start:.2f} s (made in {made:.2f} s)"


def _command(*arguments: object) -> str:
    command = [sys.executable, "-m", "mfhpc", *map(str, arguments)]
    once = partial(subprocess.run, command, check=True, capture_output=True)
    return f"{statistics.median(timed(once) for _ in range(5)):.2f} s"


def volume() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder, public = Path(name), ("x", "response", "g", "status", "seconds")
        mfhpc.run(study(100), folder / "warm")
        times = [
            [
                timed(partial(mfhpc.run, study(MILLION), folder / f"ours{i}")),
                timed(partial(straight_to_zarr, folder / f"all{i}")),
                timed(partial(straight_to_zarr, folder / f"public{i}", public)),
            ]
            for i in range(5)
        ]
        ours, same, fewer = np.median(times, axis=0)
        ratios = f"{ours / same:.1f} times the same columns, {ours / fewer:.1f} times the main five"
        rows.append(("1e6 runs stored, over writing straight to Zarr", f"{ours:.2f} s: {ratios}"))
        rows += [_resume(folder / "mc", "mc", MILLION), _resume(folder / "cvis", "cvis", 7000)]
        rows.append(("`status` on the first", _command("status", folder / "mc")))
        rows.append(("`--help`", _command("--help")))
    grown = []
    for runs in (MILLION, 10 * MILLION):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # for its own peak memory
            grown.append(fresh.submit(_grow, runs).result())
    (t1, m1, _), (t2, m2, files) = grown
    growth = f"time {t2 / t1:.1f} times, memory {m2 / m1:.2f} times ({m2} MB), {files} files"
    print_table(("measure", "result"), [*rows, ("From 1e6 to 1e7 runs of `mc`", growth)])
