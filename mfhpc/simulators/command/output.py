"""The keys that say where a program writes an output, and the code that reads it."""

import glob
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import field_serializer, field_validator, model_validator

from mfhpc.errors import StudyError
from mfhpc.options import Options
from mfhpc.simulators.base import Run
from mfhpc.simulators.files import outputs
from mfhpc.simulators.files.tables import Column

# NumPy's functions are used, since they do not pass over a NaN.
_REDUCTIONS: dict[str, Callable[[Sequence[float]], Any]] = {
    "last": lambda values: values[-1],
    "max": np.max,
    "min": np.min,
    "max_abs": lambda values: np.max(np.abs(values)),
    "mean": np.mean,
}


def check_pattern(pattern: str, key: str = "") -> None:
    try:
        re.compile(pattern)
    except re.error as error:
        raise StudyError(f"is no regular expression: {error}. Correct it.", key) from None


class CommandOutput(Options):
    """The keys that pick one number from a file that the program wrote."""

    file: str | None = None  # standard output, if left out
    column: str | int | None = None
    key: str | None = None
    pattern: str | None = None
    reduce: Literal["last", "max", "min", "max_abs", "mean"] = "last"

    @field_validator("column", mode="before")
    @classmethod
    def _name_or_number(cls, column: Any) -> Any:
        if column is None or isinstance(column, str):
            return column
        if not isinstance(column, int | np.integer) or column < 1:
            raise ValueError("must be a name in quotes, or a whole number that counts from 1")
        return int(column)

    @field_serializer("reduce")
    def _default_as_absent(self, reduce: str) -> str | None:
        """Store the default as None, so that a campaign with no `reduce` on record resumes."""
        return None if reduce == "last" else reduce

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        ways = sum(way is not None for way in (self.column, self.key, self.pattern))
        if ways > 1:
            raise StudyError("takes only one of column, key and pattern. Remove the others.")
        if self.reduce != "last" and not ways:
            problem = "needs `column`, `key` or `pattern`. For one number a line, add `column = 1`."
            raise StudyError(problem, "reduce")
        if self.file and (Path(self.file).is_absolute() or ".." in Path(self.file).parts):
            problem = "must lie in the run folder, or runs would read each other's results."
            raise StudyError(f"{problem} Give a relative path.", "file")
        check_pattern(self.pattern or "", "pattern")
        return self

    def read(self, run: Run) -> float:
        with np.errstate(all="ignore"):  # the solver reports what is not finite
            return float(_REDUCTIONS[self.reduce](self._values(self._path(run))))

    def warnings(self, run: Run) -> list[str]:
        if self.column is None:
            return []
        return list(Column(self._path(run), self.column).warnings.values())

    def reads(self, target: Path) -> bool:
        """Return whether this output might read the file at this place in the run folder."""
        own, other = Path((self.file or "").lower()), Path(str(target).lower())
        deep = "**" in own.parts and other.match(own.name)
        return bool(own.name) and (own == other or deep or ("/" / other).match(f"/{own}"))

    def _values(self, path: Path) -> Sequence[float]:
        every = self.reduce != "last"
        if self.column is not None:
            return Column(path, self.column, every).values
        if self.key is not None:
            key = self.key
            return outputs.json_values(path, key) if every else [outputs.json_value(path, key)]
        if self.pattern is not None:
            text = self.pattern
            return outputs.every_match(path, text) if every else [outputs.last_match(path, text)]
        return [outputs.last_line(path)]

    def _path(self, run: Run) -> Path:
        """Return the file to read. Raise if `file` matches none, or several."""
        if not self.file:
            return run.stdout
        literal = (run.folder / self.file).is_file()
        found = [] if literal else glob.glob(self.file, root_dir=run.folder, recursive=True)
        found = sorted(name for name in found if (run.folder / name).is_file())
        if len(found) > 1:
            detail = f"They are {', '.join(found):.300}. Name one."
            raise outputs.no_value(f"several files match {self.file}", detail)
        return outputs.find_file(run.folder, found[0] if found else self.file)
