"""Fits a distribution to a column of a CSV file, by maximum likelihood."""

import hashlib
import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.study.distributions import families
from mfhpc.study.distributions.continuous import Continuous
from mfhpc.study.distributions.discrete import Discrete
from mfhpc.study.distributions.fit import POOR_FIT, Fit
from mfhpc.study.distributions.marginal import Marginal
from mfhpc.study.spreadsheet import Spreadsheet
from mfhpc.text import find_name

LEAST_VALUES = 3
_IN_SCIPY = {
    "normal": stats.norm,
    "lognormal": stats.lognorm,
    "uniform": stats.uniform,
    "gumbel": stats.gumbel_r,
    "weibull": stats.weibull_min,
    "gamma": stats.gamma,
    "beta": stats.beta,
    "exponential": stats.expon,
    "triangular": stats.triang,
}
# The discrete distributions whose likeliest parameter follows from the mean.
_BY_MEAN: dict[str, Callable[[float], Any]] = {
    "poisson": stats.poisson,
    "bernoulli": stats.bernoulli,
    "geom": lambda mean: stats.geom(1 / mean),
}
_TOLERANCE = 1e-8  # of parameters, for data scaled to a spread of 1
_MOST_EVALUATIONS = 2000
_MOST_STARTS = 4
_FIRST_STEP = 0.1
_NO_GAIN = 1e-4  # in the log-likelihood
_AT_AN_END = 0.01  # of the range of the data


def fit_to_data(
    family: str, file: Any, column: Any, fixed: Mapping[str, float], directory: Path
) -> Marginal:
    """Fit a family to a column of a file. `fixed` has the parameters and bounds that were typed."""
    for key, text in (("data", file), ("column", column)):
        if not isinstance(text, str) or not text.strip() or "\0" in text:
            raise StudyError(f"must be a name in quotes (got {text!r:.80}).", key)
    try:
        sheet = Spreadsheet(_locate(file, directory), [column])
        cells = sheet.numbers(sheet.require(column), may_be_empty=True)
        values = np.sort(cells[~np.isnan(cells)]) + 0.0  # without negative zeros
        marginal = _fit(family, values, dict(fixed))
    except StudyError as error:
        if error.key:
            raise
        raise StudyError(f"{file}: {error.problem}", "data") from None
    distance = None if marginal.discrete else _distance(marginal, values)
    decisive = repr((family, sorted(fixed.items()), values.tolist())).encode()
    digest = hashlib.sha256(decisive).hexdigest()[:16]
    empty, strays = len(cells) - len(values), _strays(marginal, values)
    marginal.fit = Fit(file, column, values, empty, digest, distance, strays)
    return marginal


def _distance(distribution: Marginal, values: Floats) -> float:
    """Return Kolmogorov's distance between the data and the distribution.

    Tied values share their middle rank, so that rounding does not count as a misfit.
    """
    shares = (stats.rankdata(values) - 0.5) / len(values)
    return float(
        np.abs(special.ndtr(distribution.to_normal(values)) - shares).max() + 0.5 / len(values)
    )


def _strays(distribution: Marginal, values: Floats) -> list[float]:
    """Return those of the least and the largest value that the distribution would hardly give.

    Kolmogorov's distance hardly sees the tails, where failure lies.
    """
    extremes = values[[0, -1]]
    chances = 2 * len(values) * special.ndtr(distribution.to_normal(extremes) * [1, -1])
    stray = ~(chances > POOR_FIT)
    if isinstance(distribution, Continuous):
        # A fit may put an end of the support at the last value.
        stray &= np.abs(extremes - distribution.ends) > _AT_AN_END * np.ptp(values)
    return extremes[stray].tolist()


def _locate(file: str, directory: Path) -> Path:
    """Find a data file, even if it is named as on Windows: with backslashes, in any letter case."""
    path = directory / file
    try:
        if not path.exists():
            path = directory / Path(file.replace("\\", "/")).expanduser()
            names = [entry.name for entry in path.parent.iterdir()]
            path = path.with_name(find_name(path.name, names) or path.name)
    except (OSError, RuntimeError, ValueError):
        pass  # reading it will say what is wrong
    return path


def _fit(family: str, values: Floats, fixed: dict[str, float]) -> Marginal:
    if len(values) < LEAST_VALUES:
        raise StudyError(
            f"its column has {len(values)} numbers. A fit needs {LEAST_VALUES} or more."
        )
    if np.isinf(values).any():
        raise StudyError("its column has an infinite value. Correct it, or remove the row.")
    if values[0] == values[-1]:
        raise StudyError(f"all its values are {values[0]:g}. Make the input a constant.")
    if family == "constant":
        raise StudyError("cannot be fitted to data. Choose a distribution.", "distribution")
    if family == "discrete" or isinstance(distribution := _scipy_family(family), stats.rv_discrete):
        return _fit_discrete(family, values, fixed)
    lower, upper = fixed.pop("lower", -math.inf), fixed.pop("upper", math.inf)
    _require_within(values, lower, upper, "lower and upper")
    if family in _IN_SCIPY:
        fixed = _fixed_in_scipy(family, values, fixed, lower, upper)
        lower, upper = (-math.inf, math.inf) if family in families.BOUNDED else (lower, upper)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            fitted = distribution(**_likeliest(distribution, values, fixed, lower, upper))
            marginal = Continuous(fitted, lower, upper)
            if not np.isnan(marginal.to_normal(values)).any():
                return marginal
    except (ArithmeticError, RuntimeError, ValueError):
        pass
    raise StudyError(f"no {family} distribution could be fitted to it. Choose another.")


def _scipy_family(family: str) -> Any:
    return _IN_SCIPY.get(family) or families.scipy_family(family)


def _refuse(keys: Mapping[str, float]) -> None:
    """Raise `StudyError` if there is any key, since the fit decides these parameters."""
    for key in keys:
        raise StudyError(
            "cannot go with `data`, from which the distribution is fitted. Remove one.", key
        )


def _require_within(values: Floats, low: float, high: float, what: str) -> None:
    if outside := [value for value in values[[0, -1]] if not low <= value <= high]:
        raise StudyError(f"has the value {outside[0]:g}, outside {what}. Correct one of them.")


def _fixed_in_scipy(
    family: str, values: Floats, fixed: dict[str, float], lower: float, upper: float
) -> dict[str, float]:
    """Return the `loc` and `scale` with which SciPy fixes where the family starts and ends."""
    start = fixed.pop("shift", 0.0)
    _refuse(fixed)
    if family in families.FROM_ZERO:
        if values[0] < start or (values[0] == start and family != "exponential"):
            raise StudyError(
                f"has the value {values[0]:g}, but a {family} distribution lies above {start:g}. "
                "Remove that row, give a lower `shift`, or choose another distribution."
            )
        return {"loc": start}
    if family not in families.BOUNDED:
        return {}
    if math.isfinite(lower) != math.isfinite(upper):
        raise StudyError("give both lower and upper, or neither.", "lower")
    if math.isfinite(lower):
        return {"loc": lower, "scale": upper - lower}
    if family == "beta":
        _require_within(values, 0, 1, "lower and upper, which are 0 and 1 by default")
        return {"loc": 0.0, "scale": 1.0}
    return {}


def _likeliest(
    distribution: Any, values: Floats, fixed: Mapping[str, float], lower: float, upper: float
) -> dict[str, float]:
    """Return the parameters of greatest likelihood, with those in `fixed` held.

    Optimisers have absolute tolerances, so the data are first scaled to have no unit.
    """
    origin, unit = fixed.get("loc", float(values.mean())), float(values.std())
    data, low, high = (values - origin) / unit, (lower - origin) / unit, (upper - origin) / unit
    held = {k: 0.0 if k == "loc" else v / unit if k == "scale" else v for k, v in fixed.items()}
    names = [*families.shape_names(distribution), "loc", "scale"]
    if not (free := [name for name in names if name not in held]):
        raise StudyError("leaves nothing to fit.")
    first = distribution.fit(data, optimizer=_minimise, **{f"f{key}": v for key, v in held.items()})
    found = dict(zip(names, map(float, first), strict=True))

    def truncated_cost(point: Floats) -> float:
        keys = found | dict(zip(free, point, strict=True))
        mass = distribution.sf(low, **keys) - distribution.sf(high, **keys)
        cost = len(data) * np.log(mass) - distribution.logpdf(data, **keys).sum()
        return cost if np.isfinite(cost) else math.inf

    if math.isfinite(lower) or math.isfinite(upper):
        best = _minimise(truncated_cost, [found[name] for name in free])
        found |= dict(zip(free, best.tolist(), strict=True))
    scaled = {"loc": origin + unit * found["loc"], "scale": unit * found["scale"]}
    if "scale" in free and distribution is stats.uniform:  # round-off must not put the ends outside
        scaled = {"loc": float(values[0]), "scale": float(np.ptp(values))}
    return found | scaled | dict(fixed)


def _minimise(cost: Callable[..., float], start: Any, args: Any = (), disp: int = 0) -> Floats:
    """Minimise `cost` by the simplex method. SciPy's `fit` calls an optimiser in this way.

    The default simplex is relative to the start, so it never moves a location of about 0. And a
    simplex may collapse against an end of the support, so it starts again while that helps.
    """
    limits = {"xtol": _TOLERANCE, "ftol": _TOLERANCE, "maxfun": _MOST_EVALUATIONS}
    best = np.asarray(start, float)
    for _ in range(_MOST_STARTS):
        before, steps = cost(best, *args), np.diag(_FIRST_STEP * np.maximum(np.abs(best), 1))
        simplex = np.vstack([best, best + steps])
        best = optimize.fmin(cost, best, args, disp=disp, initial_simplex=simplex, **limits)
        if not cost(best, *args) < before - _NO_GAIN:
            break
    return best


def _fit_discrete(family: str, values: Floats, fixed: Mapping[str, float]) -> Marginal:
    _refuse(fixed)
    if family == "discrete":
        return Discrete.within_bounds(values, np.ones(len(values)), -math.inf, math.inf)
    if (name := families.scipy_family(family).name) not in _BY_MEAN:
        choices = ", ".join(["discrete", *(f"scipy.{other}" for other in _BY_MEAN)])
        raise StudyError(f"cannot be fitted to data. Choose from: {choices}.", "distribution")
    distribution = _BY_MEAN[name](float(values.mean()) or math.nan)
    if not np.all(distribution.logpmf(values) > -np.inf):
        raise StudyError(f"has values that {family} cannot give. Choose another distribution.")
    return Discrete.from_distribution(distribution, -math.inf, math.inf)
