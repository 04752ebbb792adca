"""The examples of Cheng and Doostan, for `l-bf-is`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.trials import percent, print_table, trials
from mfhpc import problems
from mfhpc.arrays import Floats
from mfhpc.problems.base import vectorised

FREE = 1e-5  # the paper does not count LF runs
PAPERS_SIZES = {"total": 1e5, "n_e": 10**6, "n_q": 10**4}
# The problem, the options, the budget, and the share of the seeds that it gets.
EXAMPLES = [
    (partial(problems.borehole, 1, FREE), {}, {"total": 200, "n_e": 50_000, "n_q": 100}, 0.6),
    (
        partial(problems.borehole, 1, FREE),
        {"pilot": 100},
        {"total": 300, "n_e": 50_000, "n_q": 200},
        0.6,
    ),
    (partial(problems.borehole, 1, FREE), {"thin": 4}, PAPERS_SIZES, 0.1),
    (partial(problems.borehole, 2, FREE), {"thin": 4}, PAPERS_SIZES, 0.1),
    (partial(problems.exponential, 0.02), {}, 1500, 0.6),
    (problems.beam, {}, 600, 0.3),
    (problems.heat, {}, 2000, 0.2),
]


def bimodal(seeds: int, jobs: int) -> None:
    """The paper's 100 chains of 10 states and l = 5. HF notes where it runs, so it is serial."""
    problem, seen = problems.bimodal(), []

    def high(x: Floats) -> Floats:
        seen.extend(x[:, 0])
        return problem.models["hf"].kind_keys.python(x)

    watched = replace(problem, models={**problem.models, "hf": vectorised(high)})
    method = {"name": "l-bf-is", "length_scale": 5, "scale": 1, "chains": 100, "chain_length": 10}
    done = trials(lambda: watched, method, {"total": 2000, "n_e": 20_000}, max(2, seeds // 5))
    edges, z = np.linspace(-1, 1, 9), np.linspace(-1, 1, 80_001)
    q = np.exp(-5 * np.tanh(problem.models["hf"].kind_keys.python(z[:, None])))
    shares = {
        "the chains' states": np.histogram(seen, edges)[0] / len(seen),
        "the density, by quadrature": np.histogram(z, edges, weights=q)[0] / q.sum(),
    }
    header = ["z from", *(f"{edge:g}" for edge in edges[:-1])]
    print_table(header, ([name, *map(percent, values)] for name, values in shares.items()))
    print(f"\nBias {done.bias}, coverage {percent(done.covered.mean())}")


def examples(seeds: int, jobs: int) -> None:
    def rows() -> Iterator[list[object]]:
        for problem, options, budget, share in EXAMPLES:
            n = max(2, round(share * seeds))
            done = trials(problem, {"name": "l-bf-is", **options}, budget, n, jobs)
            spent = np.mean([result.spent for result in done.results])
            plain = math.sqrt((1 - done.truth) / done.truth / spent)
            yield [
                *(problem().name, "HF pilot" if "pilot" in options else "LF", n),
                *(done.calls(), done.calls("lf"), percent(done.error), percent(plain)),
                *(done.bias, percent(done.covered.mean())),
            ]

    header = ["problem", "l chosen by", "seeds", "HF runs", "LF runs", "error"]
    print_table([*header, "Monte Carlo at that cost", "bias", "coverage"], rows())
