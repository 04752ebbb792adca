"""One session of a campaign: from taking its lock to its answer, or to a clean pause."""

import contextlib
import errno
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from mfhpc.backends.base import Backend
from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.slurm.jobs import Jobs
from mfhpc.budget import Budget
from mfhpc.campaign.core.coordinator import BrokenModel, Coordinator, RunCounts
from mfhpc.campaign.core.estimation import make_method
from mfhpc.campaign.core.graph import Graph
from mfhpc.campaign.requests import Requests
from mfhpc.campaign.runtime.answering import sample_columns, with_answers
from mfhpc.campaign.runtime.core_hours import CoreHours
from mfhpc.campaign.runtime.crash_note import CrashNote
from mfhpc.campaign.runtime.loop import EventLoop
from mfhpc.campaign.runtime.pause import PauseControl
from mfhpc.campaign.runtime.results import ProgressReader, make_result
from mfhpc.errors import CampaignError, Paused, StudyError
from mfhpc.result import Result
from mfhpc.simulators import Solver
from mfhpc.simulators.process.clock import RunningClock
from mfhpc.simulators.process.folders import RunFolders
from mfhpc.store import layout, status
from mfhpc.store.lock import Lock
from mfhpc.store.records import Record
from mfhpc.store.status import Progress
from mfhpc.study.study import Study

if TYPE_CHECKING:
    from mfhpc.store.store import Store

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_WATCH_SECONDS = 0.25
_STATUS_SECONDS = 1.0


def check_budget(study: Study) -> None:
    """Refuse a small budget before anything is made."""
    if all(model.cost is not None for model in study.models.values()):
        make_method(Graph(study))


class Session:
    """Runs a study in a folder, on one backend, until it finishes or pauses."""

    def __init__(
        self,
        study: Study,
        folder: Path,
        backend: Backend,
        control: PauseControl,
        stored: bool = True,
        show: Callable[[Progress], None] | None = None,
        max_core_hours: float | None = None,
        requests: Requests | None = None,
    ) -> None:
        self.study, self.folder, self.backend, self.control = study, folder, backend, control
        self._stored, self._show, self._ceiling = stored, show, max_core_hours
        self._requests = requests or Requests()
        self._runs = RunFolders(folder / layout.RUNS)
        self._store: Store | None = None
        self._coordinator: Coordinator | None = None
        self._fence: Callable[[], None] = lambda: None

    def run(self) -> Result:
        check_budget(self.study)
        with self.control.listening(), threadpool_limits(1), contextlib.ExitStack() as stack:
            try:
                if self._stored and (result := self._open(stack)):
                    return result
                return self._work()
            except OSError as error:
                if error.errno not in _NO_SPACE:
                    raise CampaignError(f"{error}. Repair that, then run again.") from error
                return self._paused(f"there is no room in {self.folder} ({error.strerror})")

    def _open(self, stack: contextlib.ExitStack) -> Result | None:
        """Lock the folder and open its store. Return the result if there is nothing left to do."""
        from mfhpc.campaign.resume import opening  # Zarr is slow to import, and not always needed

        opening.check_folder(self.folder)
        try:
            self._fence = stack.enter_context(Lock(self.folder)).fence
        except (PermissionError, NotADirectoryError) as error:
            problem = f"cannot be written ({error.strerror}). Give another folder."
            raise StudyError(problem, file=self.folder) from None
        (self.folder / layout.STOP).unlink(missing_ok=True)
        # Outside a job, it no longer matters why an earlier job ended.
        if "SLURM_JOB_ID" not in os.environ:
            Jobs(self.folder).stopped.unlink(missing_ok=True)
        self._runs.close()
        self._store = opening.open_store(
            self.study, self.folder, self._fence, self._runs, self._requests
        )
        stack.callback(self._store.close)
        result = self._store.tables.attributes["result"]
        return Result.from_dict(result) if result else None

    def _restore(self, store: "Store") -> Coordinator:
        """Return a coordinator that replays the stored campaign, with its counts restored."""
        from mfhpc.campaign.resume import assessment, opening
        from mfhpc.store.store import Snapshot

        past, replays = opening.read_past(self.study, store)
        if past.provenance.redo:
            past.to_redo = assessment.errors_to_redo(self.study, Snapshot(self.folder))
        graph = Graph(self.study, past)
        budgets = [Budget.parse(budget) for budget in store.tables.attributes["budgets"]]
        coordinator = Coordinator(graph, budgets, self.backend.batch_seconds)
        for model, replay in replays.items():
            calls = replay.calls - past.provenance.reused_rows(model)
            coordinator.counts[model] = RunCounts(calls, replay.errors, replay.seconds)
            coordinator.dispatcher.run_times[model].longest = replay.longest
        for event in store.history.events:
            if event["kind"] == "lost":
                coordinator.counts[event["model"]].lost += event["runs"]
                coordinator.counts[event["model"]].wasted += event.get("seconds", 0.0)
            elif event["kind"] == "set aside":
                coordinator.set_aside_before = event["workers"]
        # What was in flight when the last session was killed is known only from its status file.
        if self._last_ending() == "killed" and (last := status.last_progress(self.folder)):
            for model, runs in last.running.items():
                if runs:
                    coordinator.write_off(model, runs, last.running_seconds.get(model, 0.0))
        start = {"kind": "start", "time": time.time(), "backend": type(self.backend).__name__}
        graph.records.append(Record(start))
        return coordinator

    def _last_ending(self) -> str | None:
        """Return how the last session ended: "killed", "terminated", "paused" or "finished"."""
        for event in reversed(self._store.history.events if self._store else []):
            if event["kind"] == "start":
                return "killed"
            if event["kind"] == "end":
                return "terminated" if event.get("signal") == signal.SIGTERM else event["as"]
        return None

    def _work(self) -> Result:
        """Run the campaign to its answer or to a pause, and store how it ended."""
        study, backend, store = self.study, self.backend, self._store
        coordinator = self._coordinator = (
            self._restore(store)
            if store
            else Coordinator(Graph(study), [study.budget], backend.batch_seconds)
        )
        clock = RunningClock()
        clock.keep_ticking()
        self._progress, self._core_hours = (
            ProgressReader(coordinator, backend),
            CoreHours(coordinator, self._ceiling, clock),
        )
        try:
            self._run_loop(coordinator)
        except Paused as pause:
            return self._close(self._paused(str(pause)))
        except (CampaignError, StudyError) as error:
            self._fence()
            if isinstance(error, BrokenModel):
                self._runs.clear(error.model)
            self._close(self._paused(str(error).partition("\n")[0].rstrip(".")))
            raise
        result = make_result(coordinator, "finished")
        result, sample = with_answers(result, coordinator.graph, coordinator.answer.value)
        if store:
            self._fence()
            store.tables.replace_sample(
                sample and sample_columns(coordinator.graph, sample, result)
            )
        result = self._close(result)
        self._runs.clear()
        return result

    def _run_loop(self, coordinator: Coordinator) -> None:
        evaluator = Evaluator(self.study.simulators, self._runs)
        # A model may have killed its rank, upon which the launcher kills or terminates the rest.
        evaluator.isolate = self.backend.fragile and self._last_ending() in ("killed", "terminated")
        solvers = [model for model in evaluator.simulators.values() if isinstance(model, Solver)]
        for solver in solvers:
            solver.launcher = self.backend.launcher or solver.launcher
        if self._stored:
            status.write_progress(
                self.folder, self._progress.read(make_result(coordinator, "running"))
            )
        with contextlib.ExitStack() as stack:
            stack.callback(coordinator.graph.scheduler.close)
            stack.callback(evaluator.release)
            if note := CrashNote(self.folder, evaluator.simulators) if self._stored else None:
                evaluator.apart = note.suspects()
                stack.callback(note.close)
            if solvers:
                self._runs.open()
                stack.callback(self._sweep)
            stack.callback(self.backend.close)
            # Sweep before the backend closes as well, since that may outlast a job's grace.
            if solvers:
                stack.callback(self._sweep)
            if self._stored or self._show:
                stack.enter_context(self._watching(coordinator))
            parts = evaluator, self._store, self.control, self._core_hours, note
            try:
                EventLoop(coordinator, self.backend, *parts).run()
            except Paused:
                self.backend.pause()
                raise

    def _sweep(self) -> None:
        """End the solvers that are still running, unless the backend is to leave them."""
        self._fence()  # the runs of a coordinator that has taken over are not ours to end
        (self._runs.close if self.backend.leaves_runs else self._runs.sweep)()

    def _paused(self, reason: str) -> Result:
        note = f"The campaign is paused: {reason}."
        if self._coordinator is None:
            return Result("paused", warnings=[note], method=self.study.method)
        return make_result(self._coordinator, "paused", note)

    def _close(self, result: Result) -> Result:
        """Record the session's end and the runs that were in flight, and return `result`."""
        if self._store and self._coordinator:
            seconds = self._core_hours.in_flight(time.time())
            for model, runs in self._coordinator.dispatcher.running.items():
                if runs:
                    lost = {"kind": "lost", "model": model, "runs": runs, "seconds": seconds[model]}
                    self._store.append(Record(lost))
            end = {"kind": "end", "time": time.time(), "as": result.status}
            self._store.append(Record({**end, "signal": self.control.signal}))
            finished = result.to_dict() if result.status == "finished" else None
            self._store.fold(result=finished, redo=bool(self._coordinator.graph.past.to_redo))
            progress = replace(self._progress.read(result), signal=self.control.heard)
            status.write_progress(self.folder, progress)
        return result

    @contextlib.contextmanager
    def _watching(self, coordinator: Coordinator) -> Iterator[None]:
        """Report progress and look for stop requests while the block runs.

        That takes a thread of its own, because the serial backend keeps this one busy for hours.
        """
        done = threading.Event()

        def watch() -> None:
            written = 0.0
            while not done.wait(_WATCH_SECONDS):
                progress = self._progress.read(make_result(coordinator, "running"))
                if self._show:
                    self._show(progress)
                if self._stored and progress.updated - written >= _STATUS_SECONDS:
                    written = progress.updated
                    with contextlib.suppress(CampaignError, OSError):
                        self._fence()
                        status.write_progress(self.folder, progress)
                if self._stored and (request := status.stop_request(self.folder)):
                    self.control.pause(request.reason, request.drain)
                if self.backend.inline:  # the event loop cannot, while it is in a model
                    self._core_hours.enforce(self.control, progress.updated)

        thread = threading.Thread(target=watch, daemon=True, name="mfhpc-watch")
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
