"""Reads the distribution in one entry of `[inputs]`."""

import contextlib
import math
import numbers
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from mfhpc.errors import Faults, StudyError, within
from mfhpc.options import fold_keys
from mfhpc.study.distributions import families
from mfhpc.study.distributions.continuous import Continuous
from mfhpc.study.distributions.dependent import Conditional, Derived
from mfhpc.study.distributions.discrete import Counts, Discrete
from mfhpc.study.distributions.fitting import fit_to_data
from mfhpc.study.distributions.foreign import from_object
from mfhpc.study.distributions.marginal import Constant, Marginal
from mfhpc.study.distributions.scope import Scope

_BOUNDS = ("lower", "upper")
_AS_IN_PROSE = re.compile(r"[-+]?\d[\d.,]*+([eE][-+]?\d+)?+\s*(%|[^\W\d_]\S*)?")  # 7 %, 3 MPa, 0,5


def parse_marginal(
    spec: Any, name: str = "", scope: Scope | None = None, directory: Path = Path()
) -> Marginal:
    """Read a distribution from a number, an object, or a table without its size and labels."""
    scope = scope or Scope()
    if isinstance(spec, numbers.Real):
        spec = {"value": spec}
    if not isinstance(spec, Mapping):
        return from_object(spec)
    table = fold_keys(spec)
    if "expression" in table:
        fold_keys(table, ["expression"])
        with within("expression"):
            return Derived(scope.compile(table["expression"]))
    family = table.pop("distribution", "constant" if [*table] == ["value"] else None)
    if family is None:
        raise StudyError('is missing. Add, say, `distribution = "normal"`.', "distribution")
    if not isinstance(family, str):
        return _from_nested(family, table)
    families.check_family(family := family.strip().lower())
    if "data" in table:
        file, column = table.pop("data"), table.pop("column", name)
        fixed = {key: families.number(v, key) for key, v in _name_keys(family, table).items()}
        _bounds(fixed)
        return fit_to_data(family, file, column, fixed, directory)
    if family == "discrete":
        return Discrete.from_table(table)
    return _from_parameters(family, table, scope)


def _from_nested(inner: Any, table: Mapping[str, Any]) -> Marginal:
    """Read an entry whose `distribution` is no name, but a number, a table or an object."""
    bounds = {key: families.number(v, key) for key, v in fold_keys(table, _BOUNDS).items()}
    if isinstance(inner, numbers.Real):
        return parse_marginal(inner)
    with within("distribution"):
        if isinstance(inner, Mapping):
            return _from_inner_table(inner, *_bounds(bounds))
        return from_object(inner, *_bounds(bounds))


def _from_parameters(family: str, table: Mapping[str, Any], scope: Scope) -> Marginal:
    """Build a named family's distribution, which is conditional if any parameter varies."""
    parameters = _read_parameters(_name_keys(family, table), scope)
    if all(isinstance(value, float) for value in parameters.values()):
        return _make(family, parameters)
    if family == "constant":
        raise StudyError('depends on random inputs. Write { expression = "..." }.', "value")
    return Conditional(family, parameters, partial(_make, family), scope.medians(parameters))


def _from_inner_table(table: Mapping[str, Any], lower: float, upper: float) -> Marginal:
    """Read a table within a table, as in { distribution = NORMAL, size = 3 }.

    Only the outer table's bounds hold.
    """
    inner = parse_marginal(table)
    if isinstance(inner, Continuous) and not inner.fit:
        return Continuous(inner.distribution, lower, upper)
    if not inner.constant:
        raise StudyError("cannot be such a table. Move its keys into the input's own table.")
    return inner


def _name_keys(family: str, table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the table with each key spelt as the family spells that parameter."""
    known = [] if family == "discrete" else families.parameter_names(family)
    known += [] if family == "constant" else [key for key in _BOUNDS if key not in known]
    return {name: table[key] for key, name in families.match_keys(family, table, known).items()}


def _read_parameters(table: Mapping[str, Any], scope: Scope) -> dict[str, Any]:
    """Read each parameter as a float, or else as an expression in inputs that vary."""
    faults, parameters = Faults(), dict[str, Any]()
    for key, value in table.items():
        with faults.within(key):
            if isinstance(value, str) and not _is_number(value):
                if _AS_IN_PROSE.fullmatch(value.strip()):
                    raise StudyError(
                        f'must be a number, or an expression like "2 * load" (got {value!r:.80}). '
                        "Write 0.07 for 7 %, with a point, and put any unit in `unit`."
                    )
                parameters[key] = scope.simplify(scope.compile(value))
            else:
                parameters[key] = families.number(value, "")
    faults.raise_any()
    return parameters


def _is_number(text: str) -> bool:
    with contextlib.suppress(ValueError):
        float(text)
        return True
    return False


def _bounds(values: Mapping[str, Any]) -> tuple[Any, Any]:
    lower, upper = values.get("lower", -math.inf), values.get("upper", math.inf)
    if np.any(lower >= upper):
        got = f"{np.max(lower):g} and {np.min(upper):g}"
        raise StudyError(f"must be less than upper (got {got}).", "lower")
    return lower, upper


def _make(family: str, values: Mapping[str, Any]) -> Marginal:
    """Build a family's marginal from its parameters and bounds, which may be arrays."""
    lower, upper = _bounds(values)
    if family == "constant":
        return Constant(families.build(family, values))
    try:
        with np.errstate(all="ignore"):
            if family in families.BOUNDED:
                return Continuous(families.build(family, values))
            distribution = families.build(
                family, {k: v for k, v in values.items() if k not in _BOUNDS}
            )
            if isinstance(distribution.dist, stats.rv_continuous):
                return Continuous(distribution, lower, upper)
            if any(map(np.ndim, values.values())):
                return Counts(distribution, lower, upper)
            return Discrete.from_distribution(distribution, lower, upper)
    except StudyError:
        raise
    except (ArithmeticError, IndexError, RuntimeError, TypeError, ValueError) as error:
        problem = f"SciPy cannot compute {family} with these parameters ({error}). Check them."
        raise StudyError(problem) from None
