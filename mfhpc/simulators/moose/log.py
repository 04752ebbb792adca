"""Reads from MOOSE's log whether a run's solves finished, and why not."""

import math
import re
from collections.abc import Sequence

from mfhpc.simulators.base import Run, SimulationError
from mfhpc.simulators.files import scanning
from mfhpc.simulators.files.outputs import no_value

# The lines of a sub-application start with its name. If it has no console, its parent speaks.
_PROGRESS = re.compile(
    r"""\n(?:Subapp\ (?P<silent>\S+)\ solve\ (?:(?P<refused>Did\ NOT\ Converge)|converged)!
    | (?:(?P<app>[^\s:]++):\ )?
      (?: (?P<aborted>Aborting\ as\ .*) | Time\ Step\  | \ Solve\ (?:Converged|Skipped)!
        | \ (?P<iterating>Power\ iterations|Nonlinear\ iteration)\ starts
        | \ (?P<eigenvalue>Eigenvalue)\ =\ ))""",
    re.VERBOSE,
)
_NO_EIGENVALUE = "did not converge on an eigenvalue"
_EXECUTIONER = re.compile(r"\n\[Executioner\]\n((?:(?: .*)?\n)*+)\[\]")
_LIMIT = re.compile(r"^  (end_time|num_steps) += (-?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?)\b", re.M)
_STEADY_STATE = "Steady-State Solution Achieved"
_ERROR = re.compile(r"(?:^([^\s:]++): )?\*\*\* ERROR \*\*\*\s*(.{0,4000})", re.DOTALL | re.M)
_ADVICE = "If that is by design, set `may_end_early = true`."
_NO_END_TIME, _NO_STEP_LIMIT, _TIMESTEP_TOLERANCE = 1e30, 2**32 - 1, 1e-12  # MOOSE's defaults


def failures(run: Run) -> dict[str, str]:
    """Return what went wrong in each application whose last solve failed. The main one is "".

    A transient run also says "Aborting" before it cuts its step, so only its last word counts. The
    power methods never say so: they just do not print their eigenvalue.
    """
    aborted: dict[str, str] = {}
    iterating: dict[str, str] = {}
    for line in scanning.matches(run.stdout, _PROGRESS):
        app = line["app"] or line["silent"] or ""
        if line["iterating"] or line["eigenvalue"]:
            iterating[app] = _NO_EIGENVALUE if line["iterating"] else ""
        else:
            words = line["aborted"] or line["refused"]
            aborted[app] = f"said: {words.strip():.200}" if words else ""
    return {app: what for app, what in [*iterating.items(), *aborted.items()] if what}


def _shown_limits(run: Run) -> dict[str, str]:
    shown = scanning.first(run.stdout, _EXECUTIONER)
    if shown is None:
        raise no_value("MOOSE's log does not show its Executioner, so its end is unknown", _ADVICE)
    return dict(_LIMIT.findall(shown[1]))


def require_final_time(
    run: Run, times: Sequence[float], limits: dict[str, str], app: str = ""
) -> None:
    """Raise if a transient run stopped before its end time, its last step or a steady state.

    Without `limits`, they are read from what --show-input has put in the log. `app` is a pattern
    for the name of a sub-application.
    """
    limits = limits or _shown_limits(run)
    end = float(limits.get("end_time", _NO_END_TIME))
    most = float(limits.get("num_steps", _NO_STEP_LIMIT))
    steps, time = len(times), times[-1]
    endless = end >= _NO_END_TIME and most >= _NO_STEP_LIMIT
    reached = time >= end or math.isclose(time, end, rel_tol=1e-5)  # it shows six digits
    steady = re.compile(f"\n{app}: {_STEADY_STATE}" if app else f"\n{_STEADY_STATE}")
    if not (endless or reached or steps >= most or scanning.first(run.stdout, steady)):
        goal = f"time {end:g}" if end < _NO_END_TIME else f"step {most:g}"
        advice = _ADVICE
        if end - time <= _TIMESTEP_TOLERANCE:
            advice = "Lower the executioner's timestep_tolerance, within which it stops."
        who = "A sub-application" if app else "It"
        detail = f"{who} got to time {time:g}, step {steps}, and not to {goal}. {advice}"
        raise SimulationError("MOOSE exited with status 0 before its final time", detail)


def error_message(run: Run) -> str:
    """Return MOOSE's first error, without its stack trace, or ""."""
    for log in (run.stderr, run.stdout):
        if log.is_file() and (found := scanning.first(log, _ERROR)):
            ends = r"Stack frames:|\*\*\* ERROR|Append --allow-unused|Abort\(|application called"
            text = re.sub(r"\x1b\[\d+m", "", found[2]).replace(f"{run.folder}/", "")
            lines = re.split(ends, text)[0].splitlines()
            if app := found[1]:
                lines = [line.removeprefix(f"{app}:").removeprefix(" ") for line in lines]
                lines.insert(0, f"The following occurred in the sub-application {app}.")
            return "\n".join(dict.fromkeys(line for line in lines if line.strip()))
    return ""
