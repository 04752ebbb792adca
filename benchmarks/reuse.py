"""What earlier runs save: after a revised study, from a plain design, and when they are wrong."""

import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy import special, stats

import mfhpc
from benchmarks.problems import engineering
from benchmarks.runner import Table, main, measure, over_seeds, percent
from benchmarks.trials import Trials, peak_megabytes
from mfhpc.arrays import Floats
from mfhpc.problems import Problem
from mfhpc.problems.base import vectorised

NAMES = ("truss-10", "frame-21")
FIRST_RUNS, DESIGN_RUNS = 300, 150
WIDER = 1.15
BLOCK, REFERENCE_BLOCKS = 20_000, 60


def _function(problem: Problem) -> Callable[[Floats], Floats]:
    return problem.models["hf"].kind_keys.python


def _points(problem: Problem, u: Floats) -> Floats:
    return problem.study("mc", 1).inputs.to_physical(u)


def _reference(build: Callable[[], Problem], size: int, blocks: int) -> float:
    """Estimate P to about 0.2 %, by importance sampling about the mean failure point."""
    problem = build()
    study, rng = problem.study("mc", 1), np.random.default_rng(0)

    def g(u: Floats) -> Floats:
        return study.models["hf"].limit_state(_function(problem)(_points(problem, u))[:, None])

    centre, means = np.zeros(study.inputs.dim), []
    for block in range(-3, blocks):  # the first three find the centre
        u = centre + rng.standard_normal((size, len(centre)))
        values, weights = g(u), np.exp(centre @ centre / 2 - u @ centre)
        terms = weights * (values <= max(0, np.quantile(values, 0.02)))
        if block < 0:
            centre = terms @ u / terms.sum()
        else:
            means.append(terms.mean())
    return float(np.mean(means))


def _rarer_limit(name: str, size: int) -> float:
    """Find the limit at which the reliability index is half a sigma higher."""
    base = engineering.problem(name)
    wanted, rng = special.ndtr(special.ndtri(base.probability) - 0.5), np.random.default_rng(0)
    u = rng.standard_normal((size, base.study("mc", 1).inputs.dim))
    return float(np.quantile(_function(base)(_points(base, u)), wanted))


def moved(name: str, limit: float) -> Problem:
    """Return the problem with another limit. Its probability is left to `_reference`."""
    base = engineering.problem(name)
    model = vectorised(_function(base), fails_below=limit)
    return replace(base, models={"hf": model}, probability=np.nan)


def wider(name: str, factor: float) -> Problem:
    """Return the problem with a wider first load. Its probability is left to `_reference`."""
    base = replace(engineering.problem(name), probability=np.nan)
    if name == "truss-10":
        distribution = base.inputs["x4"]
        changed = {
            "x4": {
                "distribution": "gumbel",
                "mean": distribution.mean(),
                "std": factor * distribution.std(),
            }
        }
        return replace(base, inputs={**base.inputs, **changed})
    return replace(base, inputs=_scalars(base) | {"x0": stats.norm(0, factor)})


def _scalars(problem: Problem) -> dict[str, object]:
    if "x" not in problem.inputs:
        return dict(problem.inputs)
    return {f"x{i}": stats.norm() for i in range(problem.inputs["x"]["size"])}


def _write_design(file: Path, problem: Problem, n: int, seed: int, fault: float = 0.0) -> None:
    """With a `fault`, the responses come from a model that is off by so many of their spreads."""
    dim = problem.study("mc", 1).inputs.dim
    u = special.ndtri(stats.qmc.LatinHypercube(dim, seed=seed).random(n))
    x = _points(problem, u)
    y = _function(problem)(x)
    y += fault * y.std() * (1 + u[:, -1] / 2) / 2
    header = ",".join([*_scalars(problem), "response"])
    np.savetxt(file, np.column_stack([x, y]), delimiter=",", header=header, comments="")


def _run(problem: Problem, budget: int, seed: int, source: Path, **keys: bool) -> mfhpc.Result:
    study = mfhpc.Study(_scalars(problem), problem.models, "auto", budget, seed, reuse=[source])
    return mfhpc.run(study, **keys)


def _after_campaign(
    base: Callable[[], Problem],
    revisions: list[Callable[[], Problem]],
    earlier_runs: int,
    budget: int,
    seed: int,
) -> list[mfhpc.Result]:
    """Run a campaign, and then each revised study with that campaign's runs."""
    problem = base()
    with tempfile.TemporaryDirectory() as folder:
        first = Path(folder, "first")
        mfhpc.run(mfhpc.Study(_scalars(problem), problem.models, "auto", earlier_runs, seed), first)
        return [_run(revised(), budget, seed, first) for revised in revisions]


def _after_design(
    base: Callable[[], Problem], fault: float, earlier_runs: int, budget: int, seed: int
) -> mfhpc.Result:
    """Run a study with the runs of a Latin hypercube, which are wrong if there is a `fault`."""
    problem = base()
    with tempfile.TemporaryDirectory() as folder:
        design = Path(folder, "design.csv")
        _write_design(design, problem, earlier_runs, seed, fault)
        return _run(problem, budget, seed, design, accept_changes=bool(fault))


def _cases(name: str, seeds: int) -> dict[str, Trials]:
    """Measure one problem with each kind of earlier runs."""
    base = partial(engineering.problem, name)
    [limit] = measure([partial(_rarer_limit, name, 10 * BLOCK)])
    revisions = [partial(moved, name, limit), partial(wider, name, WIDER)]
    p, p_moved, p_wider = measure(
        partial(_reference, problem, BLOCK, REFERENCE_BLOCKS) for problem in (base, *revisions)
    )
    revised = over_seeds(_after_campaign, base, revisions, FIRST_RUNS, 50, seeds=seeds)
    with_limit, with_spread = map(list, zip(*revised, strict=True))
    plain, wrong = (
        over_seeds(_after_design, base, fault, DESIGN_RUNS, 60, seeds=seeds) for fault in (0.0, 0.5)
    )
    return {
        "300 of a campaign; limit moved": Trials(p_moved, with_limit, 0.0),
        "300 of a campaign; spread raised": Trials(p_wider, with_spread, 0.0),
        "150 of a plain design": Trials(p, plain, 0.0),
        "150 that are wrong": Trials(p, wrong, 0.0),
    }


def rows(name: str, seeds: int) -> Iterator[tuple]:
    for case, t in _cases(name, seeds).items():
        yield name, case, t.calls(), percent(t.error), t.bias, percent(t.covered.mean())


def savings_rows(seeds: int) -> Iterator[tuple]:
    """Set both problems side by side. The frame gets half of the seeds."""
    truss, frame = _cases("truss-10", seeds), _cases("frame-21", max(1, seeds // 2))
    for case in truss:
        both = truss[case], frame[case]
        figures = (percent(share) for t in both for share in (t.error, t.covered.mean()))
        yield case, max(t.calls() for t in both), *figures


def _volume(file: Path) -> tuple:
    start = time.process_time()
    result = _run(engineering.problem("truss-10"), 30, 1, file)
    return result.reused["hf"], f"{time.process_time() - start:.1f} s", f"{peak_megabytes()} MB"


def volume_rows(_seeds: int) -> Iterator[tuple]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "design.csv")
        _write_design(file, engineering.problem("truss-10"), 100_000, 1)
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # for its own peak memory
            yield fresh.submit(_volume, file).result()


HEADER = ("problem", "earlier runs", "new runs", "error", "bias", "coverage")
SIDE_BY_SIDE = [text for name in NAMES for text in (f"{name}: error", "coverage")]
TABLES: dict[str, Table] = {
    "savings": Table(("earlier runs", "new runs", *SIDE_BY_SIDE), savings_rows, 50),
    **{name: Table(HEADER, partial(rows, name), 50) for name in NAMES},
    "volume": Table(("rows", "processor time", "memory"), volume_rows),
}


if __name__ == "__main__":
    main("reuse", __doc__, TABLES)
