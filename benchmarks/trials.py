"""Runs one study over many seeds, and prints tables. All accuracy benchmarks use it."""

import argparse
import os
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mfhpc
from mfhpc.problems import Problem


@dataclass(frozen=True)
class Trials:
    truth: float
    results: list[mfhpc.Result]
    seconds: float  # of processor time, for one seed

    @property
    def ratios(self) -> np.ndarray:
        return np.array([result.probability for result in self.results]) / self.truth

    @property
    def error(self) -> float:
        """Relative root-mean-square error."""
        return float(np.sqrt(np.mean((self.ratios - 1) ** 2)))

    @property
    def bias(self) -> str:
        """With its standard error."""
        spread = self.ratios.std(ddof=1) / np.sqrt(len(self.results))
        return f"{100 * (self.ratios.mean() - 1):+.1f} ± {100 * spread:.1f} %"

    @property
    def covered(self) -> np.ndarray:
        return np.array([r.interval[0] <= self.truth <= r.interval[1] for r in self.results])

    @property
    def reported(self) -> float:
        """The median coefficient of variation that the runs claimed."""
        return float(np.median([result.cov for result in self.results]))

    def calls(self, model: str = "hf") -> int:
        return round(float(np.mean([result.calls.get(model, 0) for result in self.results])))

    def diagnostic(self, name: str) -> np.ndarray:
        return np.array([result.diagnostics.get(name) for result in self.results], float)


def _one(
    problem: Callable[[], Problem], method: Any, budget: Any, seed: int
) -> tuple[mfhpc.Result, float]:
    study = problem().study(method, budget, seed)
    start = time.process_time()
    return mfhpc.run(study), time.process_time() - start


def trials(
    problem: Callable[[], Problem], method: Any, budget: Any, seeds: int, jobs: int = 1
) -> Trials:
    """Seeds 1 to `seeds`. `problem` must be picklable if `jobs` is above 1."""
    one = partial(_one, problem, method, budget)
    if jobs == 1:
        done = list(map(one, range(1, seeds + 1)))
    else:
        with ProcessPoolExecutor(jobs) as pool:
            done = list(pool.map(one, range(1, seeds + 1)))
    results, seconds = zip(*done, strict=True)
    return Trials(problem().probability, list(results), float(np.mean(seconds)))


def arguments(description: str | None, parts: Iterable[str], seeds: int) -> argparse.Namespace:
    names = list(parts)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parsed = parser.parse_args()
    if unknown := set(parsed.parts) - set(names):
        parser.error(f"no such part: {', '.join(unknown)}")
    parsed.parts = parsed.parts or names
    return parsed


def peak_megabytes() -> int:
    """Of this process alone: ru_maxrss would start from its parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024


def percent(share: float) -> str:
    return f"{100 * share:.1f} %" if share < 0.1 else f"{100 * share:.0f} %"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row at a time."""
    print("", _line(header), _line(["---"] * len(header)), sep="\n")
    for row in rows:
        print(_line(row), flush=True)


def _line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(f"{c:,}" if isinstance(c, int) else str(c) for c in cells) + " |"
