"""Reads a study file."""

import os
import tomllib
from pathlib import Path
from typing import Any

from mfhpc.errors import Faults, StudyError, within
from mfhpc.options import fold_keys
from mfhpc.study.model import ModelTable
from mfhpc.study.study import Study
from mfhpc.text import read_text

MAX_BYTES = 16 * 2**20
_TABLES = (
    "seed",
    "inputs",
    "correlation",
    "models",
    "method",
    "budget",
    "reuse",
    "questions",
    "title",
)


def load(path: str | os.PathLike[str]) -> Study:
    """Read the study in a TOML file, or in the `study.toml` of a folder."""
    file = Path(path)
    if file.is_dir():
        file /= "study.toml"
    with within(file=file):
        faults = Faults()
        tables = fold_keys(read_toml(file), _TABLES, faults)
        for name in ("inputs", "models"):
            if not isinstance(tables.get(name), dict):
                faults.add(StudyError(f"is missing. Add a table [{name}].", name))
                faults.raise_any()
        tables["models"] = {n: ModelTable(t, file.parent) for n, t in tables["models"].items()}
        with faults.within():
            study = Study(**tables, directory=file.parent)
        faults.raise_any()
    study.path = file
    return study


def read_toml(file: Path) -> dict[str, Any]:
    try:
        if file.stat().st_size <= MAX_BYTES:
            return tomllib.loads(read_text(file))
    except OSError as error:
        raise StudyError(f"cannot be read ({error.strerror}). Check the path.") from None
    except RecursionError:
        raise StudyError("has lists or tables nested too deep. Is it the right file?") from None
    except ValueError as error:  # besides bad TOML, a number with thousands of digits
        raise StudyError(f"is not valid TOML: {error}. Correct that line.") from None
    raise StudyError(f"is larger than {MAX_BYTES >> 20} MB. Is it the right file?")
