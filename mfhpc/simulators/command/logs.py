"""Judges a run by what its logs say, since many solvers exit with status 0 whatever happened."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from mfhpc.simulators.base import Run, SimulationError
from mfhpc.simulators.files import scanning

# Beside standard output and error: OpenFOAM's scripts write log.NAME, and Nastran JOB.f06.
_LOG_NAMES = ("*.log", "log", "log.*", "*.f06")
_SHOWN = 300  # characters


def is_log(path: Path) -> bool:
    return any(Path(path.name.lower()).match(name) for name in _LOG_NAMES)


def judge(
    run: Run, success: Sequence[str], failure: Sequence[str], inputs: Collection[Path]
) -> None:
    """Raise `SimulationError` if the logs match a `failure` pattern or lack a `success` pattern.

    `inputs` are the files that the run was given, which do not count as logs.
    """
    if not (success or failure):
        return
    written = (path for path in sorted(run.folder.rglob("*")) if is_log(path) and path.is_file())
    logs = [path for path in written if path.relative_to(run.folder) not in inputs]
    for pattern in failure:
        if said := _find(pattern, logs):
            raise SimulationError(f"the solver's log matches `failure`, '{pattern}'", said)
    for pattern in success:
        if not _find(pattern, logs):
            detail = f"The logs are {', '.join(log.name for log in logs):.{_SHOWN}}."
            raise SimulationError(f"nothing in the log matches `success`, '{pattern}'", detail)


def _find(pattern: str, logs: list[Path]) -> str:
    """Return the first line that matches, with the name of its file, or ""."""
    for log in logs:
        if match := scanning.first(log, re.compile(pattern, re.MULTILINE)):
            start = max(match.string.rfind("\n", 0, match.start()) + 1, match.start() - _SHOWN // 2)
            line = match.string[start : start + _SHOWN].partition("\n")[0]
            return f"{log.name} says: {line.strip()}"
    return ""
