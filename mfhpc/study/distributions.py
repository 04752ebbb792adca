"""From a distribution's table in a study to a SciPy distribution."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from scipy import optimize, special, stats

from mfhpc.errors import StudyError
from mfhpc.text import find_name, suggest

_EULER = 0.5772156649015329
_POSITIVE = {"std", "log_std", "scale", "shape", "rate", "alpha", "beta", "a", "b"}
_POSITIVE_MEAN = {"lognormal", "weibull", "gamma", "exponential"}
# For these, `lower` and `upper` are the ends of the support. They truncate all others.
BOUNDED = {"uniform", "beta", "triangular"}


def _lognormal(mean: float, std: float) -> Any:
    spread = math.log1p((std / mean) ** 2)
    return stats.lognorm(math.sqrt(spread), scale=mean * math.exp(-spread / 2))


def _gumbel(mean: float, std: float) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - _EULER * scale, scale)


def _weibull(mean: float, std: float) -> Any:
    def excess(shape: float) -> float:
        ratio = special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape)
        return ratio - math.log1p((std / mean) ** 2)

    shape = optimize.brentq(excess, 1e-2, 1e7)
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def _beta(a: float, b: float, lower: float = 0, upper: float = 1) -> Any:
    return stats.beta(a, b, lower, upper - lower)


def _beta_by_moments(mean: float, std: float, lower: float = 0, upper: float = 1) -> Any:
    share = (mean - lower) / (upper - lower)
    total = share * (1 - share) / (std / (upper - lower)) ** 2 - 1
    if total <= 0:
        raise StudyError("is too large for this mean and these bounds. Lower it.", "std")
    return _beta(share * total, (1 - share) * total, lower, upper)


def _triangular(lower: float, mode: float, upper: float) -> Any:
    if not lower <= mode <= upper:
        raise StudyError("must lie between lower and upper.", "mode")
    return stats.triang((mode - lower) / (upper - lower), lower, upper - lower)


# Each family's alternative sets of parameters, in the order that its builder takes them.
FAMILIES: dict[str, dict[str, Callable[..., Any]]] = {
    "normal": {"mean std": stats.norm},
    "lognormal": {
        "mean std": _lognormal,
        "log_mean log_std": lambda mean, std: stats.lognorm(std, scale=math.exp(mean)),
    },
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
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise StudyError(f"must be a number, without quotes (got {value!r}).", key)
    return float(value)


def build(family: str, table: Mapping[str, Any]) -> Any:
    """A frozen SciPy distribution, or a float for a constant."""
    if family.startswith("scipy."):
        return _from_scipy(family.removeprefix("scipy.").removeprefix("stats."), table)
    if family not in FAMILIES:
        choices = suggest(family, [*FAMILIES, "scipy.NAME"])
        raise StudyError(f"'{family}' is not known. {choices}", "distribution")
    forms = FAMILIES[family]
    values = _parameters(family, table, [key for form in forms for key in form.split()])
    for key, value in values.items():
        if value <= 0 and (key in _POSITIVE or (key == "mean" and family in _POSITIVE_MEAN)):
            raise StudyError(f"must be greater than 0 (got {value:g}).", key)
    for form, builder in forms.items():
        if set(form.split()) == set(values):
            return builder(*(values[key] for key in form.split()))
    wanted = "; or ".join(form.replace(" ", ", ") for form in forms)
    raise StudyError(f"a {family} distribution needs {wanted} (got {', '.join(values) or 'none'}).")


def _parameters(family: str, table: Mapping[str, Any], known: list[str]) -> dict[str, float]:
    values = {}
    for key, value in table.items():
        name = find_name(key, dict.fromkeys(known))
        if name is None:
            choices = suggest(key, dict.fromkeys([*known, "size"]))
            raise StudyError(f"does not apply to a {family} distribution. {choices}", key)
        values[name] = number(value, key)
        if math.isinf(values[name]):
            raise StudyError("must be finite.", key)
    return values


def _from_scipy(name: str, table: Mapping[str, Any]) -> Any:
    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous):
        names = [n for n in dir(stats) if isinstance(getattr(stats, n), stats.rv_continuous)]
        problem = f"scipy.stats has no continuous distribution '{name}'. {suggest(name, names, 8)}"
        raise StudyError(problem, "distribution")
    shapes = shape_names(family)
    values = _parameters(f"scipy.{name}", table, [*shapes, "loc", "scale"])
    for shape in shapes:
        if shape not in values:
            raise StudyError(f"is missing. Add `{shape} = ...`.", shape)
    return family(**values)


def shape_names(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()
