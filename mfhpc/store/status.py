"""How a running campaign and other processes talk: the status file and the stop request."""

import contextlib
import json
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from mfhpc.result import Result, plain
from mfhpc.store import durable, layout, lock
from mfhpc.store.provenance import Provenance


@dataclass(frozen=True)
class Progress:
    """A result, and how the work on it stands."""

    result: Result
    stage: str = ""
    total: float = 0.0  # the budget
    busy: int = 0
    workers: int = 0
    elapsed: float = 0.0  # seconds since this `run` began
    time_left: float | None = None
    running: dict[str, int] = field(default_factory=dict)  # runs in flight, by model
    longest: list[tuple[str, float]] = field(default_factory=list)  # run name, start time
    updated: float = 0.0
    core_hours: float = 0.0  # measured in the models over all sessions, lost work included
    running_seconds: dict[str, float] = field(default_factory=dict)  # of the runs in flight
    signal: int | None = None  # the one that caused the pause, if any did

    def to_dict(self) -> dict[str, Any]:
        """Return the result's fields, and the rest under "progress"."""
        progress = plain(asdict(self))
        return {**progress.pop("result"), "progress": progress}


def write_progress(folder: Path, progress: Progress) -> None:
    with contextlib.suppress(OSError):  # it is only a courtesy: the journal has the facts
        text = json.dumps(progress.to_dict(), indent=1)
        durable.replace(folder / layout.STATUS, text.encode(), sync=False)


def read_progress(folder: Path) -> Progress:
    """Return a campaign's latest progress, with a status that is true now."""
    alive = lock.owner(folder) is not None
    if alive and not (folder / layout.RESULTS).exists():
        return Progress(Result("running"), "starting")
    attributes = layout.read_attributes(folder)
    total = attributes["budgets"][-1]["total"]
    reused, rows = Provenance.of(attributes).reused_rows, attributes["committed"]["rows"]
    calls = {model: count - reused(model) for model, count in rows.items()}
    progress = last_progress(folder) or Progress(Result("paused", calls=calls), total=total)
    hours = progress.core_hours
    if attributes.get("result"):
        return Progress(Result.from_dict(attributes["result"]), total=total, core_hours=hours)
    if alive:
        return replace(progress, result=replace(progress.result, status="running"))
    return Progress(
        replace(progress.result, status="paused"), progress.stage, total, core_hours=hours
    )


def last_progress(folder: Path) -> Progress | None:
    """Return the progress in the status file, or None if that cannot be read."""
    try:
        data = json.loads((folder / layout.STATUS).read_bytes())
        names = {f.name for f in fields(Progress)} & set(data["progress"])
        return Progress(Result.from_dict(data), **{name: data["progress"][name] for name in names})
    except (OSError, ValueError, KeyError):
        return None


class StopRequest(NamedTuple):
    reason: str
    drain: bool


def request_stop(folder: Path, drain: bool, reason: str = "") -> None:
    """Ask the coordinator to pause. The request is a file, because it may be on another node."""
    text = f"{'drain' if drain else 'now'}\n{reason}"
    durable.replace(folder / layout.STOP, text.encode(), sync=False)


def stop_request(folder: Path) -> StopRequest | None:
    """Return the pending request to pause, if there is one."""
    try:
        how, _, reason = (folder / layout.STOP).read_text().partition("\n")
    except OSError:
        return None
    return StopRequest(reason or "it was asked to stop", how == "drain")
