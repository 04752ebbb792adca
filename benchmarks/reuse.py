"""What earlier runs save: after a revised study, from a plain design, and when they are wrong."""

import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy import special, stats

import mfhpc
from benchmarks.problems import engineering
from benchmarks.trials import Trials, arguments, peak_megabytes, percent, print_table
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


def _with_reference(problem: Problem) -> Problem:
    """By importance sampling about the mean failure point, to about 0.2 %."""
    study, rng = problem.study("mc", 1), np.random.default_rng(0)

    def g(u: Floats) -> Floats:
        return study.models["hf"].limit_state(_function(problem)(_points(problem, u))[:, None])

    centre, means = np.zeros(study.inputs.dim), []
    for block in range(-3, REFERENCE_BLOCKS):  # the first three find the centre
        u = centre + rng.standard_normal((BLOCK, len(centre)))
        values, weights = g(u), np.exp(centre @ centre / 2 - u @ centre)
        terms = weights * (values <= max(0, np.quantile(values, 0.02)))
        if block < 0:
            centre = terms @ u / terms.sum()
        else:
            means.append(terms.mean())
    return replace(problem, probability=float(np.mean(means)))


@cache
def moved(name: str) -> Problem:
    """With a limit at which the reliability index is half a sigma higher."""
    base = engineering.problem(name)
    wanted, rng = special.ndtr(special.ndtri(base.probability) - 0.5), np.random.default_rng(0)
    u = rng.standard_normal((10 * BLOCK, base.study("mc", 1).inputs.dim))
    model = vectorised(
        _function(base), fails_below=np.quantile(_function(base)(_points(base, u)), wanted)
    )
    return _with_reference(replace(base, models={"hf": model}))


@cache
def wider(name: str) -> Problem:
    """With a larger spread of the first load."""
    base = engineering.problem(name)
    if name == "truss-10":
        distribution = base.inputs["x4"]
        changed = {
            "x4": {
                "distribution": "gumbel",
                "mean": distribution.mean(),
                "std": WIDER * distribution.std(),
            }
        }
        return _with_reference(replace(base, inputs={**base.inputs, **changed}))
    return _with_reference(replace(base, inputs=_scalars(base) | {"x0": stats.norm(0, WIDER)}))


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


def _cases(name: str, seed: int) -> list[mfhpc.Result]:
    base = engineering.problem(name)
    with tempfile.TemporaryDirectory() as folder:
        first, design = Path(folder, "first"), Path(folder, "design.csv")
        mfhpc.run(mfhpc.Study(_scalars(base), base.models, "auto", FIRST_RUNS, seed), first)
        results = [_run(revised(name), 50, seed, first) for revised in (moved, wider)]
        _write_design(design, base, DESIGN_RUNS, seed)
        results.append(_run(base, 60, seed, design))
        _write_design(design, base, DESIGN_RUNS, seed, fault=0.5)
        results.append(_run(base, 60, seed, design, accept_changes=True))
    return results


def rows(names: list[str], seeds: int, jobs: int) -> Iterator[tuple]:
    for name in names:
        truth = _with_reference(engineering.problem(name)).probability
        cases = {
            "300 of a campaign; limit moved": moved(name).probability,
            "300 of a campaign; spread raised": wider(name).probability,
            "150 of a plain design": truth,
            "150 that are wrong": truth,
        }
        with ProcessPoolExecutor(jobs) as pool:
            done = list(pool.map(partial(_cases, name), range(1, seeds + 1)))
        for (case, p), results in zip(cases.items(), zip(*done, strict=True), strict=True):
            t = Trials(p, list(results), 0.0)
            yield name, case, t.calls(), percent(t.error), t.bias, percent(t.covered.mean())


def _volume(file: Path) -> tuple:
    start = time.process_time()
    result = _run(engineering.problem("truss-10"), 30, 1, file)
    return result.reused["hf"], f"{time.process_time() - start:.1f} s", f"{peak_megabytes()} MB"


def main() -> None:
    options = arguments(__doc__, [*NAMES, "volume"], seeds=50)
    if "volume" in options.parts:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "design.csv")
            _write_design(file, engineering.problem("truss-10"), 100_000, 1)
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # for its own peak memory
                print_table(
                    ("rows", "processor time", "memory"), [fresh.submit(_volume, file).result()]
                )
    if names := [name for name in NAMES if name in options.parts]:
        header = ("problem", "earlier runs", "new runs", "error", "bias", "coverage")
        print_table(header, rows(names, options.seeds, options.jobs))


if __name__ == "__main__":
    main()
