"""Calls a Python function, and checks what it returns."""

import contextlib
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError, within
from mfhpc.options import Options
from mfhpc.simulators.base import Run, Setting, SimulationError, Simulator, Status
from mfhpc.simulators.python.fingerprint import fingerprint, running
from mfhpc.simulators.python.functions import FileFunction, find_function


class PythonKeys(Options):
    python: Any  # a function, "file.py:name" or "module:name"
    gradient: Any = None
    vectorized: bool = False
    batch: int | None = Field(None, ge=1)


class Python(Simulator):
    """A model that is a Python function, with an optional gradient."""

    Keys = PythonKeys

    def __init__(self, keys: PythonKeys, setting: Setting) -> None:
        super().__init__(keys, setting)
        if keys.batch is not None and not keys.vectorized:
            raise StudyError("applies only with `vectorized = true`. Remove it.", "batch")
        if keys.gradient is not None and len(setting.outputs) > 1:
            raise StudyError("needs a model with a single output. Remove it.", "gradient")
        # The study fixes the size, because round-off in a vectorised call can depend on its shape.
        self.batch = (keys.batch or 1000) if keys.vectorized else 0
        self.has_gradient = keys.gradient is not None
        self.functions: dict[str, Callable[..., Any]] = {}
        for key in ("python", "gradient") if self.has_gradient else ("python",):
            with within(key):
                self.functions[key] = find_function(getattr(keys, key), setting.directory)

    def files(self) -> list[Path]:
        in_files = [f for f in self.functions.values() if isinstance(f, FileFunction)]
        return list(dict.fromkeys(function.path for function in in_files))

    def describe(self) -> dict[str, Any]:
        described: dict[str, Any] = {"vectorized": self.keys.vectorized, "batch": self.batch}
        uses = {}
        for key, function in self.functions.items():
            if isinstance(function, FileFunction):  # the digests of its files speak for it
                described[key] = f"{function.path.name}:{function.name}"
            else:
                described[key], uses[key] = fingerprint(function)
        return {**described, "uses": uses}

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep the model's description as it is, whatever its functions change in this block.

        They may append to a log, for example.
        """
        with contextlib.ExitStack() as stack:
            for function in self.functions.values():
                if not isinstance(function, FileFunction):
                    stack.enter_context(running(function))
            yield

    def entry_points(self) -> set[str]:
        """Return the names of the functions that are called in the model's files."""
        return {f.name for f in self.functions.values() if isinstance(f, FileFunction)}

    def load(self) -> None:
        """Import the model's files now, so that its first run is not charged with that."""
        for function in self.functions.values():
            if isinstance(function, FileFunction):
                function.load()

    def simulate(self, run: Run) -> Sequence[float]:
        return self.call(run.x[None], gradient=False)[0].tolist()

    def call(self, x: Floats, gradient: bool) -> Floats:
        """Return the outputs, and then the gradient if asked for, for each row of x.

        Unless the model is vectorised, x has one row.
        """
        values = self._call("python", x, len(self.setting.outputs))
        return np.hstack([values, self._call("gradient", x, x.shape[1])]) if gradient else values

    def _call(self, key: str, x: Floats, width: int) -> Floats:
        try:
            # The model gets a copy, so that it cannot change what is stored by writing to x.
            value = self.functions[key](x.copy() if self.batch else x[0].copy())
        except (Exception, SystemExit) as error:
            reason = f"{type(error).__name__}: {error}".splitlines()[0]
            below = error.__traceback__.tb_next if error.__traceback__ else None
            detail = "".join(traceback.format_exception(type(error), error, below, limit=-8))
            if isinstance(error, IndexError | TypeError):  # as when it expects another shape
                detail += self._convention(x.shape[1])
            raise SimulationError(reason, detail) from None
        try:
            if type(value) is not float and isinstance(value, Mapping):
                value = np.column_stack([value[name] for name in self.setting.outputs])
            elif self.batch and width > 1 and isinstance(value, tuple):
                value = np.column_stack(value)
            values = np.asarray(value)
            # True and False are refused: as numbers they would read the wrong way round.
            if values.dtype.kind in "fiu" and (values.ndim < 2 or len(values) == len(x)):
                return values.astype(float, copy=False).reshape(len(x), width)
        except (KeyError, TypeError, ValueError):
            pass
        wanted = "one number" if width == 1 else f"{width} numbers"
        each = " for each row of x" if self.batch else ""
        reason = f"the function must return {wanted}{each}"
        detail = f"It returned {value!r:.200}"
        if isinstance(value, bool) or getattr(value, "dtype", None) == np.dtype(bool):
            detail += ". For a verdict, return 1.0 for failure and 0.0 else, with fails_above = 0.5"
        raise SimulationError(reason, detail, Status.NO_VALUE)

    def _convention(self, inputs: int) -> str:
        """Return a hint on the shape of the array that the function is given."""
        if self.batch:
            return f"With `vectorized`, the function gets one array of shape (runs, {inputs})."
        return f"Without `vectorized = true`, the function gets one array of shape ({inputs},)."
