"""The sessions of a campaign, and how busy its workers were in them."""

from dataclasses import dataclass

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.campaign.stored import Campaign
from mfhpc.store.store import Snapshot

_BINS = 120


@dataclass
class SessionSpan:
    """The time from the start of one `mfhpc run` to its end, and how it ended."""

    start: float
    end: float
    ending: str
    workers: int = 0


@dataclass(frozen=True)
class Activity:
    """How many workers were busy over time.

    Its clock stands still between sessions, so that days in a queue do not hide the work.
    """

    sessions: list[SessionSpan]
    restarts: Floats
    edges: Floats
    busy: dict[str, Floats]  # by model: the mean number of workers in it, between two edges


def find_activity(campaign: Campaign) -> Activity | None:
    sessions = _sessions(campaign)
    snapshot = campaign.snapshot
    calls = {m: _calls(snapshot, m) for m in campaign.study["models"] if snapshot.count(m)}
    if not (sessions and calls):
        return None
    starts = np.array([session.start for session in sessions])
    began, seconds, worker = map(np.concatenate, zip(*calls.values(), strict=True))
    which = _session_of(began, starts)
    for number, session in enumerate(sessions):
        own = which == number
        # A crash leaves no end on record, so the last result stands for it.
        session.end = float((began + seconds)[own].max(initial=session.end))
        session.workers = len(np.unique(worker[own]))
    offsets = np.cumsum([0, *(session.end - session.start for session in sessions)])
    edges = np.linspace(0, max(offsets[-1], 1e-6), _BINS + 1)
    busy: dict[str, Floats] = {}
    for model, (began, seconds, _) in calls.items():
        clock = began + (offsets[:-1] - starts)[_session_of(began, starts)]
        worked = _time_since(clock, edges) - _time_since(clock + seconds, edges)
        busy[model] = np.maximum(np.diff(worked), 0) / np.diff(edges)
    return Activity(sessions, offsets[1:-1], edges, busy)


def _sessions(campaign: Campaign) -> list[SessionSpan]:
    sessions = []
    for event in campaign.snapshot.history.events:
        if event["kind"] == "start":
            sessions.append(SessionSpan(event["time"], event["time"], "crashed"))
        elif event["kind"] == "end" and sessions:
            sessions[-1].end = max(event["time"], sessions[-1].start)
            sessions[-1].ending = event["as"]
    if sessions and sessions[-1].ending == "crashed" and campaign.result.status == "running":
        sessions[-1].ending = "still running"
    return sessions


def _calls(snapshot: Snapshot, model: str) -> tuple[Floats, Floats, Ints]:
    """Return the start, the duration and the worker of each call of a model.

    The rows of a vectorised call share its start and its time.
    """
    began, seconds, worker = (snapshot.column(model, c) for c in ("started", "seconds", "worker"))
    first = np.flatnonzero(np.r_[True, (np.diff(began) != 0) | (np.diff(worker) != 0)])
    began, seconds, worker = began[first], np.add.reduceat(seconds, first), worker[first]
    known = np.isfinite(began + seconds)
    return began[known], seconds[known], worker[known]


def _session_of(times: Floats, starts: Floats) -> Ints:
    return np.maximum(np.searchsorted(starts, times, "right") - 1, 0)


def _time_since(times: Floats, edges: Floats) -> Floats:
    """Return, at each edge, the sum of the time since each of the earlier `times`."""
    times = np.sort(times)
    earlier = np.searchsorted(times, edges)
    return earlier * edges - np.r_[0, np.cumsum(times)][earlier]
