"""Submits, lists and cancels worker jobs on a thread of its own: a busy controller is slow."""

import asyncio
import contextlib
import logging
import signal
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from mfhpc.backends.slurm import commands
from mfhpc.backends.slurm.commands import Listing, SlurmError
from mfhpc.backends.slurm.jobs import Jobs

_on_ctrl_c = signal.getsignal(signal.SIGINT)
from dask_jobqueue.slurm import SLURMJob  # noqa: E402

if signal.getsignal(signal.SIGINT) is not _on_ctrl_c:  # importing it makes Ctrl-C exit at once
    signal.signal(signal.SIGINT, _on_ctrl_c)

log = logging.getLogger("mfhpc")

_SOON_SECONDS = 1.0


class _Script(SLURMJob):
    """With a script of ours, because dask-jobqueue's own does not quote paths."""

    def __init__(self, file: Path) -> None:
        super().__init__(cores=1, memory="1GB")  # required, but only the script counts
        self._file = file

    @contextlib.contextmanager
    def job_file(self) -> Iterator[str]:
        yield str(self._file)


class SlurmClient:
    def __init__(self, jobs: Jobs, poll_seconds: float) -> None:
        self._jobs, self._poll_seconds = jobs, poll_seconds
        self._thread = ThreadPoolExecutor(1, "mfhpc-slurm")
        self._ours: set[str] = set()
        self._unwanted: set[str] = set()  # cancelled again if they are still listed
        self._poll: Future[list[Listing]] | None = None
        self._asked = 0.0

    def clear(self) -> None:
        """Cancel the workers that a killed coordinator left."""
        with contextlib.suppress(SlurmError):  # they also end when they find no scheduler
            self._jobs.cancel_workers()

    def submit(self, pool: str) -> "Future[str]":
        return self._thread.submit(self._submit, pool)

    def _submit(self, pool: str) -> str:
        job = _Script(self._jobs.script(pool))
        try:
            asyncio.run(job.start())
        except FileNotFoundError:
            raise commands.not_installed("sbatch") from None
        except (RuntimeError, ValueError) as error:
            raise SlurmError(str(error).rpartition("stderr:")[2].strip()) from None
        self._ours.add(str(job.job_id))
        return str(job.job_id)

    def cancel(self, job: str) -> None:
        self._ours.discard(job)
        self._unwanted.add(job)
        self._thread.submit(commands.cancel, [job])

    def poll(self, soon: bool) -> tuple[float, dict[str, Listing]] | None:
        """When Slurm was asked and what it listed, each time that an answer has come."""
        if self._poll is None:
            wait = min(_SOON_SECONDS, self._poll_seconds) if soon else self._poll_seconds
            if time.time() - self._asked > wait:
                self._asked, self._poll = time.time(), self._thread.submit(self._jobs.listed)
            return None
        if not self._poll.done():
            return None
        poll, self._poll = self._poll, None
        try:
            listed = {job.id: job for job in poll.result()}
        except SlurmError as error:
            log.warning("Slurm does not answer, and will be asked again: %s", error)
            self._asked = time.time() + self._poll_seconds
            return None
        self._unwanted &= listed.keys()
        for job in self._unwanted:
            if listed[job].state != "COMPLETING":
                self._thread.submit(commands.cancel, [job])
        return self._asked, listed

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        try:
            commands.cancel(self._ours | self._unwanted)
        except SlurmError as error:
            log.warning("Worker jobs may be left; `mfhpc stop` ends them. %s", error)
