"""Methods that sample where LF fails: do they cover or warn if it lacks a region, and only then?"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import special, stats

from benchmarks.trials import arguments, percent, print_table, trials
from mfhpc import problems
from mfhpc.arrays import Floats
from mfhpc.problems import Problem
from mfhpc.problems.base import standard_normals, vectorised

METHODS = ("mfis", "mfcvis", "mfacvis", "weighted-fusion", "cvis")
INDEX = 3.2


def _margins(x: Floats, cosine: float) -> Floats:
    half = x.shape[1] // 2
    first, other = (part.sum(axis=1) / np.sqrt(half) for part in (x[:, :half], x[:, half:]))
    second = cosine * first + np.sqrt(1 - cosine**2) * other
    return np.column_stack([INDEX - first, 1 - np.exp(0.4 * (second - INDEX))])


def _least(x: Floats, cosine: float, kept: int = 2) -> Floats:
    return _margins(x, cosine)[:, :kept].min(axis=1)


def two_modes(dim: int, cosine: float, kept: int = 1) -> Problem:
    """Equally likely, and one of them not linear. `cosine` is that of the angle between them."""
    both = stats.multivariate_normal(cov=[[1, cosine], [cosine, 1]]).cdf([-INDEX, -INDEX])
    models = {
        "hf": vectorised(partial(_least, cosine=cosine)),
        "lf": vectorised(partial(_least, cosine=cosine, kept=kept), 0.001),
    }
    name = f"two modes at {np.degrees(np.arccos(cosine)):.0f}° in {dim} inputs"
    name += ", one hidden behind the other in LF" * (kept == 2)
    return Problem(name, standard_normals(dim), models, 2 * special.ndtr(-INDEX) - both)


CASES: dict[str, list[tuple[Callable[[], Problem], int]]] = {
    "lacking": [
        (problems.four_branch, 300),
        (problems.four_branch, 1000),
        (partial(two_modes, 10, 0.0), 300),
        (partial(two_modes, 20, 0.5), 1000),
        (partial(two_modes, 100, -0.5), 600),
        (partial(two_modes, 10, 0.0, kept=2), 1000),
    ],
    "good": [
        (partial(problems.quadratic, 0, 0.1), 300),
        (problems.quadratic, 1000),
        (problems.borehole, 300),
        (partial(problems.circle, 3, [4]), 1000),
        (problems.exponential, 600),
    ],
}


def rows(part: str, seeds: int, jobs: int) -> Iterator[tuple]:
    for problem, budget in CASES[part]:
        cells = []
        for method in METHODS:
            t = trials(problem, method, budget, seeds, jobs)
            warned = np.array([any("mode of failure" in w for w in r.warnings) for r in t.results])
            cells.append(percent(np.mean(warned | t.covered if part == "lacking" else warned)))
        yield problem().name, budget, *cells


def main() -> None:
    options = arguments(__doc__, CASES, seeds=30)
    for part in options.parts:
        header = ("problem", "budget", *(f"`{method}`" for method in METHODS))
        print_table(header, rows(part, options.seeds, options.jobs))


if __name__ == "__main__":
    main()
