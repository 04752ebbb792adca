"""Runs one study over many seeds, and compares the results with the known answer."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import mfhpc
from benchmarks.runner import over_seeds
from mfhpc.campaign.runtime import session
from mfhpc.problems import Problem


@dataclass(frozen=True)
class Trials:
    """The results of one study, one for each seed, and the true probability."""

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
        """The relative bias and its standard error, as text."""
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


def run_once(
    problem: Callable[[], Problem], method: Any, budget: Any, seed: int
) -> tuple[mfhpc.Result, float]:
    study = problem().study(method, budget, seed)
    start = time.process_time()
    # The further answers would take a third of the time, and no table here needs them.
    with mock.patch.object(session, "with_answers", lambda result, *_: (result, None)):
        return mfhpc.run(study), time.process_time() - start


def trials(problem: Callable[[], Problem], method: Any, budget: Any, seeds: int) -> Trials:
    """Run a study with the seeds from 1 to `seeds`, except those whose result is stored.

    `problem` is a module's function or a `partial` of one, since its name and arguments are part
    of the key of each result.
    """
    results, seconds = zip(*over_seeds(run_once, problem, method, budget, seeds=seeds), strict=True)
    return Trials(problem().probability, list(results), float(np.mean(seconds)))


def peak_megabytes() -> int:
    """Return the peak memory of this process alone. ru_maxrss would start from its parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024
