"""The examples of Cheng and Doostan, for `l-bf-is`."""

import math
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mfhpc
from benchmarks.trials import percent, print_table, trials
from mfhpc import problems
from mfhpc.arrays import Floats
from mfhpc.problems.base import vectorised
from mfhpc.shipped import shipped

FREE = 1e-5  # the paper does not count LF runs
PAPERS_SIZES = {"total": 1e5, "n_e": 10**6, "n_q": 10**4}
# The problem, the options, the budget, and the share of the seeds that it gets.
Example = tuple[Callable[[], problems.Problem], dict[str, Any], Any, float]
EXAMPLES: list[Example] = [
    (partial(problems.borehole, 1, FREE), {}, {"total": 200, "n_e": 50_000, "n_q": 100}, 2),
    (
        partial(problems.borehole, 1, FREE),
        {"pilot": 100},
        {"total": 300, "n_e": 50_000, "n_q": 200},
        2 / 3,
    ),
    (partial(problems.borehole, 1, FREE), {"thin": 4}, PAPERS_SIZES, 2 / 3),
    (partial(problems.borehole, 2, FREE), {"thin": 4}, PAPERS_SIZES, 1 / 3),
    (partial(problems.exponential, 0.02), {}, 1500, 1 / 3),
    (problems.beam, {}, 600, 1 / 2),
    (problems.heat, {}, 2000, 1 / 3),
]


def bimodal(seeds: int, jobs: int) -> None:
    """The paper's 100 chains of 10 states and l = 5. HF notes where it runs, so it is serial."""
    problem, seen = problems.bimodal(), []

    def high(x: Floats) -> Floats:
        seen.extend(x[:, 0])
        return problem.models["hf"].kind_keys.python(x)

    watched = replace(problem, models={**problem.models, "hf": vectorised(high)})
    method = {"name": "l-bf-is", "length_scale": 5, "scale": 1, "chains": 100, "chain_length": 10}
    budget = {"total": 2000, "n_e": 20_000, "n_q": 1000}  # with n_q, HF runs only on the chains
    done = trials(lambda: watched, method, budget, max(2, seeds // 3))
    edges, z = np.linspace(-1, 1, 9), np.linspace(-1, 1, 80_001)
    q = np.exp(-5 * np.tanh(problem.models["hf"].kind_keys.python(z[:, None])))
    shares = {
        "the chains' states": np.histogram(seen, edges)[0] / len(seen),
        "the density, by quadrature": np.histogram(z, edges, weights=q)[0] / q.sum(),
    }
    header = ["z from", *(f"{edge:g}" for edge in edges[:-1])]
    print_table(header, ([name, *map(percent, values)] for name, values in shares.items()))
    print(f"\nBias {done.bias}, coverage {percent(done.covered.mean())}")


def _table(examples: Iterable[Example], seeds: int, jobs: int) -> None:
    def rows() -> Iterator[list[object]]:
        for problem, options, budget, share in examples:
            n = max(2, round(share * seeds))
            done = trials(problem, {"name": "l-bf-is", **options}, budget, n, jobs)
            spent = np.mean([result.spent for result in done.results])
            plain = math.sqrt((1 - done.truth) / done.truth / spent)
            _, lf = problem().models
            yield [
                *(problem().name + ", with a pilot" * ("pilot" in options), n),
                *(done.calls(), done.calls(lf), _percent(done.error), _percent(done.reported)),
                *(percent(plain), done.bias, percent(done.covered.mean())),
            ]

    header = ["problem", "seeds", "HF runs", "LF runs", "error", "claimed"]
    print_table([*header, "Monte Carlo at that cost", "bias", "coverage"], rows())


def _percent(share: float) -> str:
    return f"{100 * share:.2f} %" if share < 0.01 else percent(share)


def examples(seeds: int, jobs: int) -> None:
    _table(EXAMPLES, seeds, jobs)


def _with_network(kit: Path) -> problems.Problem:
    models = mfhpc.load(kit / "network.toml").models
    return replace(problems.heat(), name="heat-400, network", models=models)


def network(seeds: int, jobs: int) -> None:
    """It is trained once, in a copy of the kit. As in the paper, that is not charged."""
    with tempfile.TemporaryDirectory() as folder:
        kit = shutil.copytree(shipped("adapters") / "heat-400", Path(folder) / "kit")
        subprocess.run([sys.executable, kit / "train.py"], check=True)
        _table([(partial(_with_network, kit), {}, 2000, 1 / 3)], seeds, jobs)
