"""Reads a study file."""

import os
import tomllib
from pathlib import Path
from typing import Any

from mfhpc.errors import StudyError, within
from mfhpc.options import fold_keys
from mfhpc.study.model import Model
from mfhpc.study.study import Study
from mfhpc.text import read_text

MAX_BYTES = 16 * 2**20
_TABLES = ("seed", "inputs", "correlation", "models", "method", "budget", "reuse", "questions")


def load(path: str | os.PathLike[str]) -> Study:
    """The study in a TOML file, or in the `study.toml` of a folder."""
    file = Path(path)
    if file.is_dir():
        file /= "study.toml"
    with within(file=file):
        tables = fold_keys(read_toml(file), _TABLES)
        for name in ("inputs", "models"):
            if not isinstance(tables.get(name), dict):
                raise StudyError(f"is missing. Add a table [{name}].", name)
        for name, table in tables["models"].items():
            with within(f"models.{name}"):
                keys = fold_keys(table)
                if "directory" in keys:
                    raise StudyError("is unknown: paths are relative to this file.", "directory")
                tables["models"][name] = Model(directory=file.parent, **keys)
        study = Study(**tables)
    study.path, study.directory = file, file.parent.absolute()
    return study


def read_toml(file: Path) -> dict[str, Any]:
    try:
        if file.stat().st_size > MAX_BYTES:
            raise StudyError(f"is larger than {MAX_BYTES >> 20} MB. Is it the right file?")
        return tomllib.loads(read_text(file))
    except OSError as error:
        raise StudyError(f"cannot be read ({error.strerror}). Check the path.") from None
    except tomllib.TOMLDecodeError as error:
        raise StudyError(f"is not valid TOML: {error}. Correct that line.") from None
