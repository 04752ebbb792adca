"""Coverage and error of the further answers, against closed forms and large reference samples."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import mfhpc
from benchmarks.problems import engineering
from benchmarks.trials import arguments, percent, print_table
from mfhpc.arrays import Floats
from mfhpc.problems.base import standard_normals, vectorised

BUDGETS = {"auto": 300, "cvis": 2000, "mfis": 2000, "subset": 20_000, "mc": 300_000}
BLOCK, BLOCKS = 2**17, 30  # of a reference sample
STEP = 0.02  # of a parameter in a central difference, in standard deviations of its input
RARER = 0.1  # the probability that a limit is asked for, as a share of P


def distribution(family: str, mean: float, std: float) -> dict[str, Any]:
    return {"distribution": family, "mean": mean, "std": std}


class Case(NamedTuple):
    inputs: dict[str, dict[str, Any]]
    function: Callable[[Floats], Floats]  # (point, output); each fails above its limit
    limits: dict[str, float]
    correlation: Any = None

    def study(self, method: str, budget: Any, seed: int = 0, **questions: Any) -> mfhpc.Study:
        outputs = {name: {"fails_above": limit} for name, limit in self.limits.items()}
        models = {"hf": vectorised(self.function, outputs=outputs)}
        if method in ("cvis", "mfis"):
            cautious = {name: {"fails_above": 0.95 * limit} for name, limit in self.limits.items()}
            models["lf"] = vectorised(self.function, 0.01, outputs=cautious)
        keys = {"correlation": self.correlation, "questions": questions}
        return mfhpc.Study(self.inputs, models, method, budget, seed, **keys)


def _linear(x: Floats) -> Floats:
    return x @ np.array([[0.7], [-0.5], [0.4], [0.3], [0.1], [0.0]])


def _utilisation(x: Floats) -> Floats:
    return (x[:, [0]] + x[:, [1]]) / (x[:, [2]] * x[:, [3]])


def _two_modes(x: Floats) -> Floats:
    return np.column_stack([50 * (0.8 * x[:, 0] + 0.6 * x[:, 1]), 0.6 * x[:, 2] - 0.8 * x[:, 3]])


def _deflection(x: Floats) -> Floats:
    """As a share of its limit."""
    return 1 - engineering.truss(x)[:, None] / 0.12


_NORMALS = {f"x{i}": distribution("normal", 0, 1) for i in range(6)}
CASES = {
    "linear": Case(_NORMALS, _linear, {"y": 3.1}),
    "correlated": Case(
        {
            "dead": distribution("normal", 10, 1),
            "live": distribution("gumbel", 8, 2),
            "strength": distribution("lognormal", 30, 3),
            "model": {"distribution": "uniform", "lower": 0.9, "upper": 1.3},
            "unread": distribution("lognormal", 1, 0.3),
        },
        _utilisation,
        {"y": 0.95},
        [["dead", "live", 0.5], ["live", "unread", -0.6]],
    ),
    "two modes": Case(_NORMALS, _two_modes, {"stress": 155.0, "drift": 3.3}),
    "truss-10": Case(
        {
            f"x{i}": distribution(
                "lognormal" if i < 4 else "gumbel", float(d.mean()), float(d.std())
            )
            for i, d in enumerate(engineering.TRUSS)
        },
        _deflection,
        {"y": 1.0},
    ),
}


class Reference:
    """Importance sampling about each mode's mean failure point. Sensitivities are differences of P
    on the same points, so they owe nothing to the scores that mfhpc uses.
    """

    def __init__(self, case: Case) -> None:
        inputs, rng = case.study("mc", 1).inputs, np.random.default_rng(0)
        limits = np.array(list(case.limits.values()))
        u = rng.standard_normal((5 * BLOCK, inputs.dim))
        failed = case.function(inputs.to_physical(u)) >= limits
        centres = np.array([u[rows].mean(axis=0) for rows in failed.T])
        centres = np.concatenate([0 * centres, 0.6 * centres, centres, centres, 1.2 * centres])
        moved = {
            (name, key): [inputs.with_parameter(name, key, value + s * step) for s in (1, -1)]
            for name, spec in case.inputs.items()
            for key, value in list(spec.items())[1:]
            if (step := STEP * inputs.distributions[name].moments()[1])
        }
        parts, sums, self.slopes = [], np.zeros((len(limits), inputs.dim)), defaultdict(float)
        sobol = stats.qmc.Sobol(inputs.dim + 1, seed=0)  # random points would err as much as `auto`
        for _ in range(BLOCKS):
            cube = sobol.random(BLOCK)
            u = centres[(cube[:, 0] * len(centres)).astype(int)]
            u += special.ndtri(cube[:, 1:] + 2**-31)
            ratios = np.exp(u @ centres.T - (centres**2).sum(axis=1) / 2).mean(axis=1)
            w = 1 / (ratios * BLOCK * BLOCKS)
            y = case.function(inputs.to_physical(u))
            parts.append(
                (np.where((y[:, 1:] >= limits[1:]).any(axis=1), np.inf, y[:, 0]), w, y >= limits)
            )
            sums += (w[:, None] * (y >= limits)).T @ u
            gaps = (np.abs(y - limits) / y.std(axis=0)).min(axis=1)
            near = gaps < np.quantile(gaps, 0.15)  # no other point can change sides
            for (name, key), pair in moved.items():
                high, low = (
                    (case.function(i.to_physical(u[near])) >= limits).any(axis=1) for i in pair
                )
                step = STEP * inputs.distributions[name].moments()[1]
                self.slopes[name, key] += w[near] @ (high.astype(float) - low) / (2 * step)
        first, weights, failed = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(-first)
        self._limits, self._reached = first[order], np.cumsum(weights[order])
        self.modes = dict(zip(case.limits, weights @ failed, strict=True))
        self.p = self.probability(limits[0])
        alphas = inputs.normal_gradient(sums)
        self.alphas = dict(
            zip(case.limits, alphas / np.linalg.norm(alphas, axis=1)[:, None], strict=True)
        )

    def probability(self, limit: float) -> float:
        return float(self._reached[np.searchsorted(-self._limits, -limit)])

    def limit(self, probability: float) -> float:
        return float(self._limits[np.searchsorted(self._reached, probability)])


@cache
def reference(name: str) -> Reference:
    return Reference(CASES[name])


def _run(name: str, method: str, seed: int) -> mfhpc.Result:
    case = CASES[name]
    wanted = reference(name).p * (RARER if len(case.limits) == 1 else 1 / RARER)
    asked = {"probabilities": [wanted], "output": next(iter(case.limits))}
    return mfhpc.run(case.study(method, BUDGETS[method], seed, **asked))


def _pairs(name: str, result: mfhpc.Result) -> Iterator[tuple[str, dict[str, Any], float]]:
    """Each answer's kind, the answer, and the truth."""
    truth = reference(name)
    yield from (("curve", at, truth.probability(at["limit"])) for at in result.curve)
    yield from (("quantiles", at, truth.limit(at["probability"])) for at in result.quantiles)
    yield from (("modes", at, truth.modes[mode]) for mode, at in result.modes.items())
    whole = {"mode": next(iter(truth.modes)), "importance": result.importance}
    for region in result.regions or [whole]:
        factors = zip(region["importance"].values(), truth.alphas[region["mode"]], strict=False)
        yield from (("alpha", at, alpha) for at, alpha in factors)
    for (input_, key), slope in truth.slopes.items():
        if at := result.sensitivities.get(input_, {}).get(key):
            yield "sensitivities", at, slope


KINDS = ("curve", "quantiles", "modes", "alpha", "sensitivities")


def coverage_rows(method: str, seeds: int, jobs: int) -> Iterator[tuple]:
    for name, case in CASES.items():
        slopes, distributions = reference(name).slopes, case.study("mc", 1).inputs.distributions
        leading = sorted(slopes, key=lambda k: -abs(slopes[k]) * distributions[k[0]].moments()[1])[
            :3
        ]
        with ProcessPoolExecutor(jobs) as pool:
            results = list(pool.map(partial(_run, name, method), range(1, seeds + 1)))
        covered, alphas, errors = defaultdict(list), [], []
        for result in results:
            for kind, answer, truth in _pairs(name, result):
                low, high = answer["interval"]
                covered[kind].append(
                    (low or -np.inf) <= truth <= (np.inf if high is None else high)
                )
                alphas += [answer["alpha"] - truth] if kind == "alpha" else []
            if found := result.sensitivities:  # there are none from very few failures
                errors += [found[n][k]["value"] / slopes[n, k] - 1 for n, k in leading]
        sizes = (
            f"{np.sqrt(np.mean(np.square(alphas))):.3f}",
            percent(np.sqrt(np.mean(np.square(errors)))),
        )
        yield f"`{method}`", name, *(percent(np.mean(covered[kind])) for kind in KINDS), *sizes


SWEPT = (0.8, 0.9, 1.0, 1.15, 1.3)  # factors of the truss's loads


def _loaded(x: Floats) -> Floats:
    return _deflection(np.column_stack([x[:, :4], x[:, 4:10] * x[:, 10:]]))


def _asked(kind: str, seed: int) -> tuple[int, list[dict[str, Any]]]:
    case, truth, budget = (
        CASES["truss-10"],
        reference("truss-10"),
        {"total": 600, "target_cov": 0.05},
    )
    if kind == "five values of a sweep":
        case = case._replace(inputs=case.inputs | {"factor": 1}, function=_loaded)
        result = mfhpc.run(
            case.study("auto", budget, seed, sweep={"input": "factor", "values": SWEPT})
        )
        # The deflection is in proportion to the loads.
        unloaded = _deflection(np.array([[1.0] * 4 + [0.0] * 6]))[0, 0]
        limits = [unloaded + (1 - unloaded) / at["value"] for at in result.sweep]
        answers = [at | {"limit": limit} for at, limit in zip(result.sweep, limits, strict=True)]
    else:
        limits = (
            [truth.limit(p) for p in np.geomspace(1e-5, 1e-2, 5)]
            if kind == "five limits"
            else [1.0]
        )
        result = mfhpc.run(case.study("auto", budget, seed, limits=limits))
        answers = [at for at in result.curve if at["limit"] in limits]
    return result.calls["hf"], [at | {"truth": truth.probability(at["limit"])} for at in answers]


def question_rows(seeds: int, jobs: int) -> Iterator[tuple]:
    reference("truss-10")
    for kind in ("P alone", "five limits", "five values of a sweep"):
        with ProcessPoolExecutor(jobs) as pool:
            calls, answers = zip(*pool.map(partial(_asked, kind), range(1, seeds + 1)), strict=True)
        ratios = np.array([[at["probability"] / at["truth"] for at in each] for each in answers])
        covered = [
            at["interval"][0] <= at["truth"] <= at["interval"][1] for each in answers for at in each
        ]
        worst = np.sqrt(np.mean((ratios - 1) ** 2, axis=0)).max()
        yield kind, round(np.mean(calls)), percent(worst), percent(np.mean(covered))


def time_rows() -> Iterator[tuple]:
    from mfhpc.campaign.runtime import session

    derive, took = session.with_answers, []

    def timed(*given: Any) -> Any:
        start = time.process_time()
        answers = derive(*given)
        took.append(time.process_time() - start)
        return answers

    session.with_answers = timed
    scalars = {f"x{i}": stats.norm(0, 1 + i / 1e4) for i in range(1500)}
    sizes = [
        ("1,500 in a vector", standard_normals(1500), 2e4),
        ("1,500 distributions", scalars, 2e4),
    ]
    for label, inputs, runs in [*sizes, ("6", _NORMALS, 1e6)]:
        model = vectorised(lambda x: x[:, :4].sum(axis=1) / 2, fails_above=-special.ndtri(0.02))
        mfhpc.run(mfhpc.Study(inputs, {"hf": model}, "mc", runs))
        yield label, int(runs), f"{took[-1]:.1f} s"


def main() -> None:
    options = arguments(__doc__, [*BUDGETS, "questions", "time"], seeds=50)
    for part in options.parts:
        if part in BUDGETS:
            header = ("method", "problem", *KINDS, "error of alpha", "of the leading sensitivities")
            print_table(header, coverage_rows(part, options.seeds, options.jobs))
        elif part == "questions":
            header = ("asked", "HF runs", "worst error", "coverage")
            print_table(header, question_rows(options.seeds, options.jobs))
        else:
            print_table(("inputs", "runs", "time for the answers"), time_rows())


if __name__ == "__main__":
    main()
