"""Coverage and error of the further answers, against closed forms and large reference samples."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import mfhpc
from benchmarks.problems import engineering
from benchmarks.runner import Table, main, measure, over_seeds, percent
from mfhpc.arrays import Floats
from mfhpc.problems.base import standard_normals, vectorised

BUDGETS = {"auto": 300, "cvis": 2000, "mfis": 2000, "subset": 20_000, "mc": 300_000}
BLOCK, BLOCKS = 2**17, 30  # of a reference sample
STEP = 0.02  # of a parameter in a central difference, in standard deviations of its input
RESOLUTION = 1e-4  # relative, of the probabilities that are kept from a reference sample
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
    "correlated, not normal": Case(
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


def _sample_reference(
    case: Case, block: int, blocks: int, shift: float, resolution: float
) -> dict[str, Any]:
    """Return the fields of a `Reference`, by importance sampling about each mode's mean failure.

    Sensitivities are differences of P on the same points, so they owe nothing to the scores that
    mfhpc uses. Of the millions of points on the limit curve, one is kept each time that the
    probability has grown by the share `resolution`.
    """
    inputs, rng = case.study("mc", 1).inputs, np.random.default_rng(0)
    limits = np.array(list(case.limits.values()))
    u = rng.standard_normal((5 * block, inputs.dim))
    failed = case.function(inputs.to_physical(u)) >= limits
    centres = np.array([u[rows].mean(axis=0) for rows in failed.T])
    centres = np.concatenate([0 * centres, 0.6 * centres, centres, centres, 1.2 * centres])
    moved = {
        (name, key): [inputs.with_parameter(name, key, value + s * step) for s in (1, -1)]
        for name, spec in case.inputs.items()
        for key, value in list(spec.items())[1:]
        if (step := shift * inputs.distributions[name].moments()[1])
    }
    parts, sums, slopes = [], np.zeros((len(limits), inputs.dim)), defaultdict(float)
    sobol = stats.qmc.Sobol(inputs.dim + 1, seed=0)  # random points would err as much as `auto`
    for _ in range(blocks):
        cube = sobol.random(block)
        u = centres[(cube[:, 0] * len(centres)).astype(int)]
        u += special.ndtri(cube[:, 1:] + 2**-31)
        ratios = np.exp(u @ centres.T - (centres**2).sum(axis=1) / 2).mean(axis=1)
        w = 1 / (ratios * block * blocks)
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
            step = shift * inputs.distributions[name].moments()[1]
            slopes[name, key] += w[near] @ (high.astype(float) - low) / (2 * step)
    first, weights, failed = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(-first)
    first, reached = first[order], np.cumsum(weights[order])
    kept = np.flatnonzero(np.diff(np.floor(np.log(reached) / resolution), append=np.inf))
    alphas = inputs.normal_gradient(sums)
    alphas = alphas / np.linalg.norm(alphas, axis=1)[:, None]
    return {
        "p": float(reached[np.searchsorted(-first, -limits[0])]),
        "modes": dict(zip(case.limits, weights @ failed, strict=True)),
        "alphas": dict(zip(case.limits, alphas, strict=True)),
        "slopes": dict(slopes),
        "limits": first[kept],
        "reached": reached[kept],
    }


class Reference(NamedTuple):
    """The true answers of a case, from a large sample."""

    p: float
    modes: dict[str, float]
    alphas: dict[str, Floats]  # by mode
    slopes: dict[tuple[str, str], float]  # by input and parameter
    limits: Floats  # of the first output, falling
    reached: Floats  # the probability of failure at each of those limits

    def probability(self, limit: float) -> float:
        return float(self.reached[np.searchsorted(-self.limits, -limit)])

    def limit(self, probability: float) -> float:
        return float(self.limits[np.searchsorted(self.reached, probability)])


@cache
def reference(name: str) -> Reference:
    """Return the true answers of a case. Workers get what they need of them as arguments."""
    [fields] = measure([partial(_sample_reference, CASES[name], BLOCK, BLOCKS, STEP, RESOLUTION)])
    return Reference(**fields)


def _run(
    case: Case, method: str, budget: Any, questions: dict[str, Any], seed: int
) -> mfhpc.Result:
    return mfhpc.run(case.study(method, budget, seed, **questions))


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


def coverage_rows(method: str, seeds: int) -> Iterator[tuple]:
    for name, case in CASES.items():
        slopes, distributions = reference(name).slopes, case.study("mc", 1).inputs.distributions
        leading = sorted(slopes, key=lambda k: -abs(slopes[k]) * distributions[k[0]].moments()[1])[
            :3
        ]
        wanted = reference(name).p * (RARER if len(case.limits) == 1 else 1 / RARER)
        asked = {"probabilities": [wanted], "output": next(iter(case.limits))}
        results = over_seeds(_run, case, method, BUDGETS[method], asked, seeds=seeds)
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


TO_A_TARGET = {"total": 600, "target_cov": 0.05}
SWEPT = (0.8, 0.9, 1.0, 1.15, 1.3)  # factors of the truss's loads


def _loaded(x: Floats) -> Floats:
    return _deflection(np.column_stack([x[:, :4], x[:, 4:10] * x[:, 10:]]))


def _at_limits(limits: list[float], seeds: int) -> Iterator[tuple[int, list[dict[str, Any]]]]:
    """Yield each seed's number of HF runs, and its answers at these limits of the truss."""
    case, asked = CASES["truss-10"], {"limits": limits}
    for result in over_seeds(_run, case, "auto", TO_A_TARGET, asked, seeds=seeds):
        yield result.calls["hf"], [at for at in result.curve if at["limit"] in limits]


def _over_loads(seeds: int) -> Iterator[tuple[int, list[dict[str, Any]]]]:
    """Yield each seed's number of HF runs, and its sweep's answers with their equivalent limits."""
    truss, asked = CASES["truss-10"], {"sweep": {"input": "factor", "values": SWEPT}}
    case = truss._replace(inputs=truss.inputs | {"factor": 1}, function=_loaded)
    # The deflection is in proportion to the loads.
    unloaded = _deflection(np.array([[1.0] * 4 + [0.0] * 6]))[0, 0]
    for result in over_seeds(_run, case, "auto", TO_A_TARGET, asked, seeds=seeds):
        answers = [at | {"limit": unloaded + (1 - unloaded) / at["value"]} for at in result.sweep]
        yield result.calls["hf"], answers


def question_rows(seeds: int) -> Iterator[tuple]:
    truth = reference("truss-10")
    kinds = {
        "P alone": _at_limits([1.0], seeds),
        "five limits": _at_limits([truth.limit(p) for p in np.geomspace(1e-5, 1e-2, 5)], seeds),
        "five values of a sweep": _over_loads(seeds),
    }
    for kind, runs in kinds.items():
        calls, found = zip(*runs, strict=True)
        answers = [
            [at | {"truth": truth.probability(at["limit"])} for at in each] for each in found
        ]
        ratios = np.array([[at["probability"] / at["truth"] for at in each] for each in answers])
        covered = [
            at["interval"][0] <= at["truth"] <= at["interval"][1] for each in answers for at in each
        ]
        worst = np.sqrt(np.mean((ratios - 1) ** 2, axis=0)).max()
        yield kind, round(np.mean(calls)), percent(worst), percent(np.mean(covered))


def time_rows(_seeds: int) -> Iterator[tuple]:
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


HEADER = ("method", "problem", *KINDS, "error of alpha", "of the leading sensitivities")
TABLES: dict[str, Table] = {
    **{method: Table(HEADER, partial(coverage_rows, method), 50) for method in BUDGETS},
    "questions": Table(("asked", "HF runs", "worst error", "coverage"), question_rows, 50),
    "time": Table(("inputs", "runs", "time for the answers"), time_rows),
}


if __name__ == "__main__":
    main("answers", __doc__, TABLES)
