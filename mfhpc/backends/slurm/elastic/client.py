"""Submits, lists and cancels one coordinator's worker jobs, on threads: Slurm may be slow."""

import contextlib
import logging
import os
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from mfhpc.backends.slurm import commands
from mfhpc.backends.slurm.commands import Listing, SlurmError
from mfhpc.backends.slurm.elastic.bad_nodes import BadNodes
from mfhpc.backends.slurm.jobs import Jobs

log = logging.getLogger("mfhpc")

T = TypeVar("T")
_CHOOSES_NODES = re.compile(rb"^#SBATCH +\"?(--exclude|--nodelist|-x|-w)", re.M)
_SOON_SECONDS = 1.0


@dataclass(frozen=True)
class Queue:
    """What `squeue` answered."""

    asked: float
    workers: dict[str, dict[str, Listing]]  # this coordinator's, by pool and id
    running: set[str]  # the ids of all the user's running jobs


class SlurmClient:
    """Runs sbatch, squeue and scancel for one coordinator, in the background."""

    def __init__(self, jobs: Jobs, poll_seconds: float, in_use: Callable[[], set[str]]) -> None:
        """Set up the threads. `in_use` returns the jobs whose cancellation has to wait."""
        self._jobs, self._poll_seconds, self._in_use = jobs, poll_seconds, in_use
        # The scripts' names hold this, so that no coordinator takes another's jobs for its own.
        self._name = os.urandom(4).hex()
        self._pools: dict[str, str] = {}  # by script
        # Two threads let a job be found and used while the sbatch that made it still hangs.
        self._sbatch = ThreadPoolExecutor(1, "mfhpc-sbatch")
        self._squeue = ThreadPoolExecutor(1, "mfhpc-squeue")
        self.closing = threading.Event()
        self._listed: dict[str, Listing] = {}
        self._unwanted: set[str] = set()  # cancelled again if they are still listed
        self._poll: Future[list[Listing]] | None = None
        self._asked = 0.0
        self.bad_nodes = BadNodes()
        self.spared: set[str] = set()  # jobs that `close` leaves running
        self.spares_earlier = False  # whether it leaves those of earlier coordinators too
        self._earlier: list[Path] = []  # their scripts

    def clear(self) -> None:
        """Cancel the jobs that an earlier coordinator left in the queue.

        Those that run may hold solvers, and end by themselves when these do.
        """
        self._earlier = list(self._jobs.folder.glob("mfhpc-*.sh"))

        def cancel() -> None:
            with contextlib.suppress(SlurmError, OSError):  # they end when they find no scheduler
                listed = self._jobs.listed(commands.BRIEF_SECONDS)
                old = [j for j in listed if Path(j.script) in self._earlier]
                commands.cancel([j for j in old if j.state == "PENDING"], commands.BRIEF_SECONDS)
                for file in set(self._earlier) - {Path(job.script) for job in old}:
                    file.unlink()

        if self._earlier:
            self._squeue.submit(cancel)

    def script(self, pool: str) -> Path:
        return self._jobs.script(pool, self._name)

    def in_background(self, function: Callable[[], T]) -> "Future[T]":
        return self._sbatch.submit(function)

    def submit(self, pool: str) -> "Future[str]":
        """Submit one worker job in the background. If a job results, a later `poll` shows it."""
        self._pools[str(self.script(pool))] = pool
        excluded = self.bad_nodes.excluded(time.time())
        return self._sbatch.submit(self._submit, self.script(pool), excluded)

    def _submit(self, script: Path, excluded: set[str]) -> str:
        # The option would take the place of the user's own choice of nodes.
        if excluded and not _CHOOSES_NODES.search(script.read_bytes()):
            option = f"--exclude={','.join(sorted(excluded))}"
            try:
                return self._jobs.submit(script, [option], self.closing)
            except SlurmError as error:
                if error.may_pass:  # else there may be no other node that suits
                    raise
        return self._jobs.submit(script, [], self.closing)

    def cancel(self, job: str) -> None:
        self._unwanted.add(job)
        if job in self._listed and job not in self._in_use():
            self._squeue.submit(commands.cancel, [self._listed[job]], commands.BRIEF_SECONDS)

    def poll(self, soon: bool) -> Queue | None:
        """Ask squeue when that is due, and return its answer once it has come, or else None.

        `soon` shortens the wait between questions.
        """
        if self._poll is None:
            wait = min(_SOON_SECONDS, self._poll_seconds) if soon else self._poll_seconds
            if time.time() - self._asked > wait:
                self._asked = time.time()
                self._poll = self._squeue.submit(self._jobs.queue, None, self.closing)
            return None
        if not self._poll.done():
            return None
        poll, self._poll = self._poll, None
        try:
            queue = poll.result()
        except SlurmError as error:
            log.warning("Slurm does not answer, and will be asked again: %s", error)
            self._asked = time.time() + self._poll_seconds
            return None
        self._listed = {job.id: job for job in queue if job.script in self._pools}
        workers: dict[str, dict[str, Listing]] = {pool: {} for pool in self._pools.values()}
        for job in self._listed.values():
            if job.id not in self._unwanted:
                workers[self._pools[job.script]][job.id] = job
            elif job.state != "COMPLETING":
                self.cancel(job.id)
        return Queue(self._asked, workers, {job.id for job in queue if job.state == "RUNNING"})

    def close(self) -> None:
        """Stop the threads, and cancel the worker jobs that are not spared."""
        self.closing.set()
        for thread in (self._sbatch, self._squeue):
            thread.shutdown(cancel_futures=True)
        try:
            scripts = {*self._pools, *(() if self.spares_earlier else map(str, self._earlier))}
            queue = self._jobs.queue(commands.BRIEF_SECONDS) if scripts else []
            ours = [job for job in queue if job.script in scripts and job.id not in self.spared]
            commands.cancel(ours, commands.BRIEF_SECONDS)
        except SlurmError as error:
            log.warning("Worker jobs may be left; `mfhpc stop` ends them. %s", error)
