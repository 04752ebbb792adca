"""The examples of Cheng and Doostan, for `l-bf-is`."""

import math
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mfhpc
from benchmarks.runner import RESULTS, Table, measure, over_seeds, percent, version
from benchmarks.trials import Trials, trials
from mfhpc import problems
from mfhpc.arrays import Floats
from mfhpc.problems.base import vectorised
from mfhpc.shipped import shipped

FREE = 1e-5  # the paper does not count LF runs
PAPERS_SIZES = {"total": 1e5, "n_e": 10**6, "n_q": 10**4}
EDGES = np.linspace(-1, 1, 9)  # of the bins of the bimodal example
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


def _watch_bimodal(method: Any, budget: Any, seed: int) -> tuple[mfhpc.Result, Floats]:
    """Run the bimodal example, and return the result and the points at which HF ran."""
    problem, seen = problems.bimodal(), []

    def high(x: Floats) -> Floats:
        seen.extend(x[:, 0])
        return problem.models["hf"].kind_keys.python(x)

    watched = replace(problem, models={**problem.models, "hf": vectorised(high)})
    return mfhpc.run(watched.study(method, budget, seed)), np.array(seen)


def bimodal_rows(seeds: int) -> Iterator[list[object]]:
    """Compare the states of the paper's 100 chains of 10, at l = 5, with their density."""
    method = {"name": "l-bf-is", "length_scale": 5, "scale": 1, "chains": 100, "chain_length": 10}
    budget = {"total": 2000, "n_e": 20_000, "n_q": 1000}  # with n_q, HF runs only on the chains
    results, points = zip(*over_seeds(_watch_bimodal, method, budget, seeds=seeds), strict=True)
    problem, seen, z = problems.bimodal(), np.concatenate(points), np.linspace(-1, 1, 80_001)
    q = np.exp(-5 * np.tanh(problem.models["hf"].kind_keys.python(z[:, None])))
    shares = {
        "the chains' states": np.histogram(seen, EDGES)[0] / len(seen),
        "the density, by quadrature": np.histogram(z, EDGES, weights=q)[0] / q.sum(),
    }
    yield from ([name, *map(percent, values)] for name, values in shares.items())
    done = Trials(problem.probability, list(results), 0.0)
    print(f"\nBias {done.bias}, coverage {percent(done.covered.mean())}")


def example_rows(examples: Iterable[Example], seeds: int) -> Iterator[list[object]]:
    for problem, options, budget, share in examples:
        n = max(2, round(share * seeds))
        done = trials(problem, {"name": "l-bf-is", **options}, budget, n)
        spent = np.mean([result.spent for result in done.results])
        plain = math.sqrt((1 - done.truth) / done.truth / spent)
        _, lf = problem().models
        yield [
            *(problem().name + ", with a pilot" * ("pilot" in options), n),
            *(done.calls(), done.calls(lf), _percent(done.error), _percent(done.reported)),
            *(percent(plain), done.bias, percent(done.covered.mean())),
        ]


def _percent(share: float) -> str:
    return f"{100 * share:.2f} %" if share < 0.01 else percent(share)


def _with_network(kit: Path) -> problems.Problem:
    models = mfhpc.load(kit / "network.toml").models
    return replace(problems.heat(), name="heat-400, network", models=models)


def _train(kit: Path) -> None:
    shutil.copytree(shipped("adapters") / "heat-400", kit, dirs_exist_ok=True)
    subprocess.run([sys.executable, kit / "train.py"], check=True)


def network_rows(seeds: int) -> Iterator[list[object]]:
    """Train the network once, and use it as LF. As in the paper, the training is not charged."""
    # The copy of the kit stays beside the results, so that a resumed run has the same network.
    kit = RESULTS / version() / "heat-400"
    measure([partial(_train, kit)])
    yield from example_rows([(partial(_with_network, kit), {}, 2000, 1)], seeds)


HEADER = (
    *("problem", "seeds", "HF runs", "LF runs", "error", "claimed"),
    *("Monte Carlo at that cost", "bias", "coverage"),
)
TABLES: dict[str, Table] = {
    "bimodal": Table(("z from", *(f"{edge:g}" for edge in EDGES[:-1])), bimodal_rows, 20),
    "langevin": Table(HEADER, partial(example_rows, EXAMPLES), 60),
    "network": Table(HEADER, network_rows, 20),
}
