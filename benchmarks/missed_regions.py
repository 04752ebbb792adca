"""Methods that sample where LF fails: do they cover or warn if it lacks a region, and only then?"""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
from scipy import optimize, special, stats

from benchmarks.runner import Table, main, percent
from benchmarks.trials import trials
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
    """Build a problem with two equally likely modes, of which one is not linear.

    `cosine` is that of the angle between them. LF has `kept` of them, and if it has both, one
    hides the other from the search.
    """
    both = stats.multivariate_normal(cov=[[1, cosine], [cosine, 1]]).cdf([-INDEX, -INDEX])
    models = {
        "hf": vectorised(partial(_least, cosine=cosine)),
        "lf": vectorised(partial(_least, cosine=cosine, kept=kept), 0.001),
    }
    name = f"two modes at {np.degrees(np.arccos(cosine)):.0f}° in {dim} inputs"
    name += ", one hidden" * (kept == 2)
    return Problem(name, standard_normals(dim), models, 2 * special.ndtr(-INDEX) - both)


def _bowl(x: Floats, offset: float, curvature: float, curved: int) -> Floats:
    return offset + curvature * np.square(x[:, 2 : 2 + curved]).sum(axis=1) - x[:, 1]


def _ball(x: Floats, distance: float, radius: float) -> Floats:
    return np.hypot(x[:, 0] + 0.6 * distance, x[:, 1] - 0.8 * distance) - radius


def _plane(x: Floats) -> Floats:
    return INDEX - x[:, 0]


def _either(x: Floats, second: Callable[[Floats], Floats]) -> Floats:
    return np.minimum(_plane(x), second(x))


def _lacking(name: str, dim: int, second: Callable[[Floats], Floats], chance: float) -> Problem:
    """A plane, which LF has, and a mode with this `chance` where the plane is safe."""
    models = {"hf": vectorised(partial(_either, second=second)), "lf": vectorised(_plane, 0.01)}
    total = special.ndtr(-INDEX) + chance
    return Problem(f"{name} in {dim} inputs", standard_normals(dim), models, total)


@cache
def _offset(curvature: float, curved: int) -> float:
    """At which a bowl is as likely as the plane."""
    squares = stats.chi2(curved).ppf(np.linspace(0, 1, 400_001)[1::2])

    def excess(offset: float) -> float:
        return special.ndtr(-offset - curvature * squares).mean() - special.ndtr(-INDEX)

    return float(optimize.brentq(excess, 0, 9))


def bowl(dim: int, curvature: float, curved: int) -> Problem:
    """It is curved along so many inputs, and toward the origin if `curvature` is negative."""
    second = partial(_bowl, offset=_offset(curvature, curved), curvature=curvature, curved=curved)
    name = "a convex mode" if curvature > 0 else "a concave mode"
    return _lacking(name, dim, second, special.ndtr(-INDEX) * special.ndtr(INDEX))


def island(dim: int, distance: float = 3.8, radius: float = 1.0) -> Problem:
    second = partial(_ball, distance=distance, radius=radius)
    return _lacking("an island", dim, second, stats.ncx2.cdf(radius**2, 2, distance**2))


def linearised(dim: int, curvature: float = -0.02) -> Problem:
    """One mode, slightly curved. LF is the plane that fits it best."""
    offset, curved = _offset(curvature, dim - 2), dim - 2
    high = partial(_bowl, offset=offset, curvature=curvature, curved=curved)
    low = partial(_bowl, offset=offset + curvature * curved, curvature=0, curved=0)
    models = {"hf": vectorised(high), "lf": vectorised(low, 0.01)}
    name = f"a linearised mode in {dim} inputs"
    return Problem(name, standard_normals(dim), models, special.ndtr(-INDEX))


CASES: dict[str, list[tuple[Callable[[], Problem], int]]] = {
    "lacking": [
        (problems.four_branch, 300),
        (problems.four_branch, 1000),
        (partial(two_modes, 10, 0.0), 300),
        (partial(two_modes, 20, 0.5), 1000),
        (partial(two_modes, 100, -0.5), 600),
        (partial(two_modes, 10, 0.0, kept=2), 1000),
        (partial(two_modes, 40, 0.0), 120),
        (partial(bowl, 12, -0.08, 10), 600),
        (partial(bowl, 8, 0.15, 5), 600),
        (partial(island, 2), 300),
        (partial(island, 5), 1000),
    ],
    "good": [
        (partial(problems.quadratic, 0, 0.1), 300),
        (problems.quadratic, 1000),
        (problems.borehole, 300),
        (partial(problems.circle, 3, [4]), 1000),
        (partial(linearised, 30), 200),
        (partial(linearised, 100, -0.01), 600),
    ],
}


def rows(part: str, seeds: int) -> Iterator[tuple]:
    for problem, budget in CASES[part]:
        cells = []
        for method in METHODS:
            t = trials(problem, method, budget, seeds)
            warned = np.array([any("mode of failure" in w for w in r.warnings) for r in t.results])
            cells.append(percent(np.mean(warned | t.covered if part == "lacking" else warned)))
        yield problem().name, budget, *cells


HEADER = ("problem", "budget", *(f"`{method}`" for method in METHODS))
TABLES: dict[str, Table] = {part: Table(HEADER, partial(rows, part), 30) for part in CASES}


if __name__ == "__main__":
    main("missed_regions", __doc__, TABLES)
