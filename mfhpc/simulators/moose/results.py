"""What a MOOSE run left behind, and whether that shows a finished solve."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from mfhpc.simulators.base import Run, SimulationError
from mfhpc.simulators.files import scanning
from mfhpc.simulators.files.outputs import no_value, to_number

# Two outputs of our own. FINAL is written even after a failed solve. STEPS has a row for each
# solve that converged, but holds zeros for a postprocessor that is only computed at the end.
FINAL, STEPS = "mfhpc_final", "mfhpc_steps"

# A transient run also says "Aborting" before it cuts its step, so only the last of these counts.
# The lines of sub-applications start with their names.
_PROGRESS = re.compile(r"\n(Aborting as .*|Time Step | Solve Converged!)")
_EXECUTIONER = re.compile(r"\n\[Executioner\]\n(.*?)\n\[\]", re.DOTALL)
_STEADY_STATE = re.compile(r"\nSteady-State Solution Achieved")
_ERROR = re.compile(r"\*\*\* ERROR \*\*\*\s*(.{0,4000})", re.DOTALL)
_ADVICE = "If that is by design, set `may_end_early = true`."
_NO_END_TIME, _NO_STEP_LIMIT = 1e30, 2**32 - 1  # MOOSE's defaults


def table(run: Run, name: str) -> Path:
    return run.folder / f"{name}.csv"


def column(path: Path, name: str) -> Iterator[float]:
    if not path.is_file():
        return
    with scanning.open_text(path) as file:
        rows = (line.strip().split(",") for line in file if line.strip())
        if name in (header := next(rows, [])):
            for row in rows:
                cell = row[header.index(name)] if len(row) == len(header) else ""
                yield to_number(cell, f"{name} in {path.name}")


def require_convergence(run: Run) -> None:
    progress = scanning.last(run.stdout, _PROGRESS)
    if progress and progress[1].startswith("Aborting"):
        raise SimulationError(f"MOOSE exited with status 0, but said: {progress[1].strip()}")
    if next(column(table(run, STEPS), "time"), None) is None:
        raise no_value("MOOSE exited with status 0, but finished no solve")


def _shown_limits(run: Run) -> dict[str, str]:
    shown = scanning.first(run.stdout, _EXECUTIONER)
    if shown is None:
        raise no_value("MOOSE's log does not show its Executioner, so its end is unknown", _ADVICE)
    return dict(re.findall(r"^  (end_time|num_steps) += (\S+)", shown[1], re.MULTILINE))


def require_final_time(run: Run, limits: dict[str, str]) -> None:
    """Without `limits`, they are read from what --show-input has put in the log."""
    limits = limits or _shown_limits(run)
    end = float(limits.get("end_time", _NO_END_TIME))
    most = float(limits.get("num_steps", _NO_STEP_LIMIT))
    steps, time = 0, -math.inf
    for row in column(table(run, STEPS), "time"):
        steps, time = steps + 1, row
    endless = end >= _NO_END_TIME and most >= _NO_STEP_LIMIT
    reached = time >= end or math.isclose(time, end, rel_tol=1e-5)  # it shows six digits
    if not (endless or reached or steps >= most or scanning.first(run.stdout, _STEADY_STATE)):
        goal = f"time {end:g}" if end < _NO_END_TIME else f"step {most:g}"
        detail = f"It got to time {time:g}, step {steps}, and not to {goal}. {_ADVICE}"
        raise SimulationError("MOOSE exited with status 0 before its final time", detail)


def error_message(run: Run) -> str:
    """MOOSE's first error, without its stack trace, or ""."""
    for log in (run.stderr, run.stdout):
        if log.is_file() and (found := scanning.first(log, _ERROR)):
            ends = r"Stack frames:|\*\*\* ERROR|Append --allow-unused|Abort\(|application called"
            text = re.sub(r"\x1b\[\d+m", "", found[1]).replace(f"{run.folder}/", "")
            lines = re.split(ends, text)[0].splitlines()
            return "\n".join(dict.fromkeys(line for line in lines if line.strip()))
    return ""
