"""Validation of one table of a study file, with errors that name the key and the fix."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self, get_args, get_origin

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from mfhpc.errors import Faults, StudyError
from mfhpc.text import suggest

_UNITS = {"ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_DEEPEST = 6  # tables and lists within a value
_AMOUNT = re.compile(r"(\d+\.?\d*|\.\d+)\s*(ms|sec|s|min|m|h|d)\s*")


def parse_duration(value: Any) -> Any:
    """Return the seconds in a number, or in text such as "90s", "1h 30m" or "01:30:00"."""
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    if re.fullmatch(r"\d+\.?\d*", text):
        return float(text)
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    if not text or _AMOUNT.sub("", text):
        raise ValueError('write a duration as seconds, or like "90s", "45m", "2h" or "1h 30m"')
    return sum(float(amount) * _UNITS[unit] for amount, unit in _AMOUNT.findall(text))


Duration = Annotated[float, BeforeValidator(parse_duration), Field(gt=0)]


def parse_memory(value: Any) -> int:
    """Return the megabytes in text such as "500M" or "1.5 GB". As in Slurm, 1G is 1024M."""
    if not (match := re.fullmatch(r"(\d+\.?\d*) *([KMGT])I?B?", str(value).strip().upper())):
        raise ValueError('write a number and a unit, like "500M" or "4G"')
    return math.ceil(float(match[1]) * 1024 ** ("KMGT".index(match[2]) - 1))


Memory = Annotated[int, BeforeValidator(parse_memory), Field(gt=0)]


def to_builtin(value: Any, depth: int = _DEEPEST) -> Any:
    """Convert NumPy's scalars and arrays, and paths, to the types that a study file gives."""
    if isinstance(value, np.generic | np.ndarray):
        value = float(value) if isinstance(value, np.floating) else value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if depth and type(value) in (list, tuple):
        return type(value)(to_builtin(item, depth - 1) for item in value)
    if depth and type(value) is dict:
        return {key: to_builtin(item, depth - 1) for key, item in value.items()}
    return value


def fold_keys(
    table: Any, known: Iterable[str] | None = None, faults: Faults | None = None
) -> dict[str, Any]:
    """Return a table with its keys in lower case. With `known`, any other key is an error.

    With `faults`, such errors go there, and their keys are left out.
    """
    if not isinstance(table, Mapping):
        raise StudyError(f"expected a table of keys, like {{ key = value }}, but got {table!r:.80}")
    names = None if known is None else list(known)
    folded: dict[str, Any] = {}
    own = faults or Faults()
    for key, value in table.items():
        name = str(key).strip().lower()
        if name in folded:
            own.add(StudyError("is given twice, in different letter case. Remove one.", str(key)))
        elif names is not None and name not in names:
            advice = suggest(name, names) if names else "Remove it: this table takes no keys."
            own.add(StudyError(f"is unknown or does not apply here. {advice}", str(key)))
        else:
            folded[name] = to_builtin(value)
    if faults is None:
        own.raise_any()
    return folded


class Options(BaseModel):
    """Base of every table of keys. Declare the keys as pydantic fields."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def parse(cls, table: Any) -> Self:
        """Validate a table, and raise one `StudyError` that holds all its faults."""
        faults = Faults()
        keys = fold_keys(table, cls.model_fields, faults)
        misspelt = bool(faults.found)  # then a key that is missing is likely the same fault
        for key, value in keys.items():
            kind = cls.model_fields[key].annotation
            if get_origin(kind) is Literal and isinstance(value, str):
                keys[key] = value.strip().lower()
            if isinstance(value, bool) and not {bool, Any} & {kind, *get_args(kind)}:
                faults.add(StudyError("cannot be true or false. Give it a value.", key))
        try:
            options = cls(**keys)
        except ValidationError as error:
            for detail in error.errors():
                fault, told = _explain(detail), {found.key for found in faults.found}
                if fault.key not in told and not (misspelt and detail["type"] == "missing"):
                    faults.add(fault)
        faults.raise_any()
        return options


def _explain(detail: Mapping[str, Any]) -> StudyError:
    """Turn one of pydantic's errors into a `StudyError` that names the key."""
    key = str(detail["loc"][0]) if detail["loc"] else ""
    if isinstance(cause := detail.get("ctx", {}).get("error"), StudyError):
        return StudyError(cause.problem, ".".join(part for part in (key, cause.key) if part))
    if detail["type"] == "missing":
        return StudyError(f"is missing. Add `{key} = ...`.", key)
    if detail["type"] == "too_long":
        return StudyError(
            f"may have {detail['ctx']['max_length']} entries at most. Give fewer.", key
        )
    message = detail["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return StudyError(f"{message} (got {detail['input']!r})." if key else message, key)
