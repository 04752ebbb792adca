"""What a submitted job runs: `python -m mfhpc.backends.slurm.supervisor DIR -- COMMAND`.

It starts the campaign, starts it again after a crash, pauses it before the time limit, and
decides whether the job goes on: by a requeue, or else in a job that it submits.

Slurm's own --signal is not used, since it may come a minute early
and would not follow a limit that was changed.
"""

import argparse
import contextlib
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from mfhpc.backends.slurm import commands
from mfhpc.backends.slurm.commands import SlurmError
from mfhpc.backends.slurm.jobs import SUPERVISED, Jobs
from mfhpc.backends.slurm.submission import successor
from mfhpc.errors import StudyError
from mfhpc.store import layout, status
from mfhpc.text import read_tail

_PMI2, _PMIX = "--mpi=pmi2", "--mpi=pmix"
_CRASHES = 3  # in a row, with no run finished between them
_LOOK_SECONDS = 300.0  # between questions about the time limit
_SAVE_SECONDS = 45.0  # before the limit, runs that are still going are given up
_EXIT_SECONDS = 60.0  # for a campaign that was told to stop at once


class Supervisor:
    """Runs a campaign's command inside a Slurm job, and decides what follows when it ends."""

    def __init__(self, folder: Path, command: list[str], warning: float | None) -> None:
        self._folder, self._command, self._warning = folder, command, warning
        self._jobs, self._id = Jobs(folder), os.environ["SLURM_JOB_ID"]
        self._restarts = int(os.environ.get("SLURM_RESTART_COUNT", 0))
        self._signals: set[int] = set()
        self._why: str | None = None  # why the campaign is being paused, if it is
        self._give_up = math.inf  # when its unfinished runs are abandoned
        self._drain = self._end = math.inf
        self._looked = 0.0
        self._preempted = self._settled = False  # settled: the job's fate has been decided
        self._first = self._finished_runs()

    def run(self) -> int:
        """Run sessions of the campaign until the job is to end, and return its exit status."""
        for number in (signal.SIGUSR1, signal.SIGTERM):
            signal.signal(number, lambda number, _: self._signals.add(number))
        continued = bool(self._restarts) or self._jobs.chained.exists()
        self._jobs.chained.unlink(missing_ok=True)
        if continued and self._jobs.stopped.exists():
            return 0
        if continued:  # this tells the campaign not to act on its one-off flags again
            os.environ["SLURM_RESTART_COUNT"] = str(self._restarts or 1)
        # Under `sbatch --export=NONE`, srun would keep what `setup` has done from the ranks.
        os.environ["SLURM_EXPORT_ENV"] = "ALL"
        self._jobs.stopped.unlink(missing_ok=True)
        crashes = 0
        while True:
            before, began = self._finished_runs(), self._status_stamp()
            code = self._run_session()
            last = status.last_progress(self._folder) if self._status_stamp() != began else None
            if code and last is None and not self._why and self._turn_to_pmix():
                continue
            if (exit_status := self._conclude(code, last)) is not None:
                return exit_status
            crashes = 1 if self._finished_runs() > before else crashes + 1
            if crashes >= _CRASHES:
                return self._halt(
                    f"The campaign crashed {crashes} times in a row and made no progress.\n"
                    + self._last_words()
                )
            _say(f"The campaign crashed (exit status {code}). Starting it again.")

    def _conclude(self, code: int, last: status.Progress | None) -> int | None:
        """Act on how a session ended, and return the job's exit status, or None after a crash.

        `code` is the session's exit status, and `last` is the progress that it wrote, if any.
        """
        if self._is_finished() and code not in (1, 2):  # a changed study is refused
            return 0
        if self._settled or self._jobs.stopped.exists():
            return 3
        if self._why or (last and last.signal == signal.SIGUSR1):
            if last and last.result.warnings and not self._why:
                self._why = last.result.warnings[0].partition(": ")[2].rstrip(".")
            return self._requeue()
        # When a rank dies, srun sends TERM to the others: that is a crash too.
        if last and last.result.status == "paused" and last.signal is None:
            return self._halt(last.result.warnings[0], code)
        if last is None and code in (1, 2):
            return self._halt(f"The campaign did not start.\n{self._last_words()}", code)
        return None

    def _turn_to_pmix(self) -> bool:
        """Switch srun from PMI-2 to PMIx if mpi4py uses Open MPI, and return whether it did."""
        if _PMI2 not in self._command or not _ranks_use_open_mpi():
            return False
        _say("mpi4py uses Open MPI, so the ranks are started again with PMIx.")
        self._command[self._command.index(_PMI2)] = _PMIX
        return True

    def _run_session(self) -> int:
        """Run one session of the campaign, pausing it when that is due, and return its status."""
        environment = os.environ | {SUPERVISED: "1"}
        with subprocess.Popen(self._command, stdin=subprocess.DEVNULL, env=environment) as child:
            while child.poll() is None:
                self._listen()
                now = time.time()
                if now > self._give_up + _EXIT_SECONDS:
                    child.kill()
                elif self._why:
                    self._ask(self._why, drain=now < self._give_up)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(0.2)
        if child.returncode:
            self._looked = 0  # Slurm may have ended the steps first, and our signal is yet to come
            self._listen()
        return child.returncode

    def _ask(self, why: str, drain: bool) -> None:
        """Ask the campaign to pause, unless that request is already there.

        This is called again and again, because a campaign that is only starting clears the request.
        """
        asked = status.stop_request(self._folder)
        if asked is None or (asked.drain and not drain):
            with contextlib.suppress(OSError):
                status.request_stop(self._folder, drain, why)

    def _listen(self) -> None:
        """Decide from the signals and the time limit whether, and why, the campaign must pause."""
        now = time.time()
        terminated = signal.SIGTERM in self._signals
        self._signals.discard(signal.SIGTERM)
        due = self._why is None and now >= self._drain  # unless the limit was raised
        if not self._settled and (terminated or now - self._looked > (1 if due else _LOOK_SECONDS)):
            self._look(terminated)
        if terminated:
            self._why, self._give_up = (
                self._why or "its job was told to end",
                min(now, self._give_up),
            )
        elif self._why is None and self._preempted:  # with a period of grace
            self._why = "its job was preempted"
        elif self._why is None and now >= self._drain:
            self._why = "its job's time limit is near"
        elif self._why is None and signal.SIGUSR1 in self._signals:
            self._why = "its job was warned (SIGUSR1)"
        if now >= self._end:
            self._give_up = min(now, self._give_up)

    def _look(self, terminated: bool) -> None:
        """Ask Slurm for the job's state and time limit. Settle its fate if it is being ended."""
        self._looked = time.time()
        try:
            job = commands.describe(self._id)
        except SlurmError:
            return
        self._preempted |= job.get("PreemptTime", "").isdigit()
        if job["JobState"] not in ("RUNNING", "SUSPENDED", "CONFIGURING"):
            # It is being ended, and SIGKILL follows soon, so this cannot wait for the campaign.
            self._why, self._give_up = self._why or "its job is ending", time.time()
            ours = int(job.get("Restarts", 0)) == self._restarts  # or Slurm has requeued it
            if ours and (job.get("Reason") == "TimeLimit" or self._preempted):
                self._requeue()
            elif ours:
                self._halt("The job was cancelled.")
            self._settled = True
        elif job.get("EndTime", "").isdigit() and job.get("StartTime", "").isdigit():
            end = int(job["EndTime"])
            span = end - int(job["StartTime"])
            warning = min(self._warning or span / 10, span / 2)
            self._drain, self._end = end - warning, end - min(_SAVE_SECONDS, warning / 2)

    def _requeue(self) -> int:
        """Arrange for the campaign to go on in another job, and return the exit status.

        A job that made no progress is not continued, unless it was preempted.
        """
        if self._jobs.stopped.exists() or self._is_finished():
            return 3
        why = self._why or "the campaign was warned (SIGUSR1)"
        if self._finished_runs() <= self._first and not self._preempted:
            return self._halt(
                f"The job made no progress: no run had finished, and {why}. "
                "If a run takes longer than the job, raise `time`. If workers were waiting in the "
                "queue, submit again."
            )
        _say(f"Requeueing, because {why}.")
        try:
            successor.requeue(self._id, self._restarts)
        except SlurmError as refusal:
            _say(f"Slurm refuses ({refusal}), so a new job will follow this one.")
            try:
                successor.submit(self._jobs, self._id)
            except SlurmError as error:
                return self._halt(
                    f"Slurm did not requeue the job: {refusal}\nNor did it take a new one: "
                    f"{error}\nRun `mfhpc submit` again."
                )
        return 3

    def _halt(self, reason: str, code: int = 1) -> int:
        """Record why the job does not go on, cancel its worker jobs, and return the exit status."""
        _say(f"Not requeueing. {reason}")
        with contextlib.suppress(OSError, SlurmError):
            if not self._jobs.stopped.exists():
                self._jobs.stopped.write_text(reason, errors="replace")
            self._jobs.cancel_workers()
        return code if 0 < code <= 3 else 1

    def _finished_runs(self) -> int:
        last = status.last_progress(self._folder)
        return sum(last.result.calls.values()) if last else 0

    def _status_stamp(self) -> int | None:
        try:
            return (self._folder / layout.STATUS).stat().st_mtime_ns
        except OSError:
            return None

    def _is_finished(self) -> bool:
        try:
            return bool(layout.read_attributes(self._folder)["result"])
        except StudyError:
            return False

    def _last_words(self) -> str:
        """Return the end of the job's log, for a message."""
        log = self._jobs.log(self._id)
        return f"{log} ends with:\n{read_tail(log, 1500).strip()}" if log.is_file() else ""


def _ranks_use_open_mpi() -> bool:
    """Return whether mpi4py uses Open MPI.

    Only the job can tell, since its modules choose the library.
    """
    code = "import mpi4py; mpi4py.rc.initialize = False\n"
    code += "from mpi4py import MPI; print(MPI.get_vendor())"
    with contextlib.suppress(subprocess.TimeoutExpired):
        done = subprocess.run(
            [sys.executable, "-c", code], capture_output=True, timeout=_EXIT_SECONDS
        )
        return b"Open MPI" in done.stdout
    return False


def _say(text: str) -> None:
    with contextlib.suppress(OSError):
        print(f"[{time.strftime('%H:%M:%S')}] {text}", file=sys.stderr, flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--warning", type=float, help="seconds before the limit to stop dispatch")
    parser.add_argument("folder", type=Path)
    split = sys.argv.index("--")
    arguments = parser.parse_args(sys.argv[1:split])
    return Supervisor(arguments.folder, sys.argv[split + 1 :], arguments.warning).run()


if __name__ == "__main__":
    sys.exit(main())
