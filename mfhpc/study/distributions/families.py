"""Builds a SciPy distribution from the name of a family and its parameters.

A parameter is an array, with a row for each point, if it depends on other inputs.
"""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from mfhpc.errors import Faults, StudyError
from mfhpc.text import find_name, suggest

_EULER = 0.5772156649015329
_SPREADS = {"std", "cov", "log_std", "scale"}
_POSITIVE = {*_SPREADS, "shape", "rate", "alpha", "beta", "a", "b"}
_LARGEST_LOGARITHM = math.log(np.finfo(float).max)
FROM_ZERO = {"lognormal", "weibull", "gamma", "exponential"}  # unless `shift` moves their start
# For these, `lower` and `upper` are the ends of the support. They truncate all others.
BOUNDED = {"uniform", "beta", "triangular"}
# The key that is spelt most like one of these means something else.
_OTHER_KEYS = {
    "median": 'It is not the mean. For a lognormal with median 3, write log_mean = "log(3)".',
    "column": 'Add the file that has it, as in data = "wind.csv".',
}


def _library(value: Any) -> Any:
    """Return `math` for a scalar, and NumPy for an array.

    NumPy may round the last bit differently, and a stored campaign would then see a changed
    distribution.
    """
    return np if np.ndim(value) else math


def _lognormal(mean: Any, std: Any) -> Any:
    library = _library(std / mean)
    spread = library.log1p((std / mean) ** 2)
    return stats.lognorm(library.sqrt(spread), scale=mean * library.exp(-spread / 2))


def _lognormal_by_logarithm(mean: Any, std: Any) -> Any:
    if np.any(np.abs(mean) > _LARGEST_LOGARITHM):
        raise StudyError(
            "is the mean of the input's logarithm, and no number has such a logarithm. "
            "For the input's own mean and spread, write `mean` and `std`.",
            "log_mean",
        )
    return stats.lognorm(std, scale=_library(mean).exp(mean))


def _gumbel(mean: Any, std: Any) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - _EULER * scale, scale)


def _weibull_shape(cov: float) -> float:
    def excess(shape: float) -> float:
        ratio = special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape)
        return ratio - math.log1p(cov**2)

    return optimize.brentq(excess, 1e-2, 1e7)


def _weibull(mean: Any, std: Any) -> Any:
    covs, places = np.unique(std / mean, return_inverse=True)
    shape = np.array([_weibull_shape(cov) for cov in covs.tolist()])[places]
    shape = shape.reshape(np.shape(std / mean))[()]
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def _beta(a: Any, b: Any, lower: Any = 0, upper: Any = 1) -> Any:
    return stats.beta(a, b, lower, upper - lower)


def _beta_by_moments(mean: Any, std: Any, lower: Any = 0, upper: Any = 1) -> Any:
    share = (mean - lower) / (upper - lower)
    if np.any((share <= 0) | (share >= 1)):
        raise StudyError("must lie between lower and upper, which are 0 and 1 by default.", "mean")
    total = share * (1 - share) / (std / (upper - lower)) ** 2 - 1
    if np.any(total <= 0):
        raise StudyError("is too large for this mean and these bounds. Lower it.", "std")
    return _beta(share * total, (1 - share) * total, lower, upper)


def _triangular(lower: Any, mode: Any, upper: Any) -> Any:
    if np.any((mode < lower) | (upper < mode)):
        raise StudyError("must lie between lower and upper.", "mode")
    return stats.triang((mode - lower) / (upper - lower), lower, upper - lower)


# Each family's alternative sets of parameters, in the order that its builder takes them.
FAMILIES: dict[str, dict[str, Callable[..., Any]]] = {
    "normal": {"mean std": stats.norm},
    "lognormal": {"mean std": _lognormal, "log_mean log_std": _lognormal_by_logarithm},
    "uniform": {"lower upper": lambda lower, upper: stats.uniform(lower, upper - lower)},
    "gumbel": {"mean std": _gumbel, "loc scale": stats.gumbel_r},
    "weibull": {
        "shape scale": lambda shape, scale: stats.weibull_min(shape, scale=scale),
        "mean std": _weibull,
    },
    "gamma": {
        "shape scale": lambda shape, scale: stats.gamma(shape, scale=scale),
        "mean std": lambda mean, std: stats.gamma((mean / std) ** 2, scale=std**2 / mean),
    },
    "beta": {
        "alpha beta": _beta,
        "alpha beta lower upper": _beta,
        "a b": _beta,
        "a b lower upper": _beta,
        "mean std": _beta_by_moments,
        "mean std lower upper": _beta_by_moments,
    },
    "exponential": {
        "mean": lambda mean: stats.expon(scale=mean),
        "rate": lambda rate: stats.expon(scale=1 / rate),
        "scale": lambda scale: stats.expon(scale=scale),
    },
    "triangular": {"lower mode upper": _triangular},
    "constant": {"value": float},
}


def number(value: Any, key: str) -> float:
    """Return `value` as a float, or raise a `StudyError` for `key` if it is no number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value != value:
        raise StudyError(f"must be a number, without quotes (got {value!r:.80}).", key)
    try:
        return float(value)
    except OverflowError:
        raise StudyError("is too large. Correct it.", key) from None


def check_family(family: str) -> None:
    if family.startswith("scipy."):
        scipy_family(family)
    elif family not in (*FAMILIES, "discrete"):
        choices = suggest(family, [*FAMILIES, "discrete", "scipy.NAME"])
        if isinstance(vars(stats).get(family), stats.rv_continuous | stats.rv_discrete):
            choices = f'For SciPy\'s, with its parameters, write "scipy.{family}". {choices}'
        raise StudyError(f"'{family}' is not known. {choices}", "distribution")


def scipy_family(family: str) -> Any:
    """Return the family of `scipy.stats` that a name such as "scipy.gamma" stands for."""
    name = family.removeprefix("scipy.").removeprefix("stats.")
    kinds = stats.rv_continuous, stats.rv_discrete
    if not isinstance(found := vars(stats).get(name), kinds):
        names = [other for other, value in vars(stats).items() if isinstance(value, kinds)]
        problem = f"scipy.stats has no distribution '{name}'. {suggest(name, sorted(names), 8)}"
        raise StudyError(problem, "distribution")
    return found


def shape_names(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


def parameter_names(family: str) -> list[str]:
    """Return every key that can give a parameter of this family."""
    if family.startswith("scipy."):
        found = scipy_family(family)
        scale = ["scale"] if isinstance(found, stats.rv_continuous) else []
        return [*shape_names(found), "loc", *scale]
    names = list(dict.fromkeys(key for form in FAMILIES[family] for key in form.split()))
    return [*names, *["cov"] * ("std" in names), *["shift"] * (family in FROM_ZERO)]


def match_keys(family: str, keys: Iterable[str], known: list[str]) -> dict[str, str]:
    """Return the parameter that each key stands for. Raise `StudyError` for unknown keys."""
    faults, names = Faults(), {}
    for key in keys:
        if name := find_name(key, known):
            names[key] = name
        else:
            choices = suggest(key, [*known, "size", "unit", "description", "data"])
            advice = _OTHER_KEYS.get(key, choices)
            faults.add(StudyError(f"does not apply to a {family} distribution. {advice}", key))
    faults.raise_any()
    return names


def build(family: str, values: Mapping[str, Any]) -> Any:
    """Return a frozen SciPy distribution, or a float for a constant."""
    faults = Faults()
    for key, value in values.items():
        with faults.within(key):
            _check_range(family, key, value)
    faults.raise_any()
    try:
        with np.errstate(all="ignore"):
            if family.startswith("scipy."):
                return _from_scipy(scipy_family(family), values)
            return _from_form(family, dict(values))
    except StudyError:
        raise
    except (ArithmeticError, ValueError):
        problem = f"no {family} distribution can be computed with such {' and '.join(values)}."
        raise StudyError(f"{problem} Check their units.") from None


def _check_range(family: str, key: str, value: Any) -> None:
    if not np.isfinite(value).all():
        raise StudyError("must be finite.")
    if key in _POSITIVE and family in FAMILIES and (least := np.min(value)) <= 0:
        fixed = " For an input that does not vary, write a constant, as in `g = 9.81`."
        advice = fixed if least == 0 and key in _SPREADS and not np.ndim(value) else ""
        raise StudyError(f"must be greater than 0 (got {least:g}).{advice}")


def _from_form(family: str, values: dict[str, Any]) -> Any:
    """Build one of `FAMILIES` from whichever of its sets of parameters was given."""
    given, shift = ", ".join(values) or "none", values.pop("shift", None)
    if "cov" in values and "mean" in values:
        if "std" in values:
            raise StudyError("cannot go with std. Keep one of the two.", "cov")
        if np.any(values["mean"] == 0):
            raise StudyError("is std / mean, so it needs a mean other than 0. Give std.", "cov")
        values["std"] = values.pop("cov") * abs(values["mean"])
    if family in FROM_ZERO and "mean" in values:
        mean = values["mean"]
        values["mean"] = mean if shift is None else mean - shift
        if np.min(values["mean"]) <= 0:
            start = "0" if shift is None else "shift"
            raise StudyError(f"must be greater than {start} (got {np.min(mean):g}).", "mean")
    for form, builder in FAMILIES[family].items():
        if set(form.split()) == set(values):
            distribution = builder(*(values[key] for key in form.split()))
            return (
                distribution
                if shift is None
                else distribution.dist(*distribution.args, **distribution.kwds, loc=shift)
            )
    wanted = "; or ".join(form.replace(" ", ", ") for form in FAMILIES[family])
    raise StudyError(f"a {family} distribution needs {wanted} (got {given}).")


def _from_scipy(family: Any, values: Mapping[str, Any]) -> Any:
    for shape in shape_names(family):
        if shape not in values:
            raise StudyError(f"is missing. Add `{shape} = ...`.", shape)
    return family(**values)


def parameters_of(distribution: Any) -> dict[str, Any]:
    """Return the parameters of a frozen SciPy distribution, by name.

    Raise `StudyError` if its family does not allow them.
    """
    defaults = (
        {"loc": 0, "scale": 1} if isinstance(distribution.dist, stats.rv_continuous) else {"loc": 0}
    )
    names = [*shape_names(distribution.dist), *defaults]
    given = {**defaults, **dict(zip(names, distribution.args, strict=False)), **distribution.kwds}
    values = {name: given[name] if np.ndim(given[name]) else float(given[name]) for name in names}
    if np.isnan(distribution.support()).any():
        shown = ", ".join(f"{name} = {np.ravel(value)[0]:g}" for name, value in values.items())
        raise StudyError(f"{shown} lie outside what {distribution.dist.name} allows. Correct them.")
    return values


def is_built_in(distribution: Any) -> bool:
    """Return whether the distribution is one of SciPy's own families.

    A class of the user's, or a histogram, holds more than its name and parameters show.
    """
    if not hasattr(distribution, "dist"):
        return False
    return type(getattr(stats, distribution.dist.name, None)) is type(distribution.dist)
