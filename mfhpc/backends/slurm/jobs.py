"""A campaign's Slurm jobs: those that Slurm lists with a script in the campaign's folder.

Slurm itself is the record, so no crash can lose a job, and no other job is ever taken for ours.
"""

import contextlib
import os
import re
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from mfhpc.backends.slurm import commands, options
from mfhpc.backends.slurm.commands import Listing, SlurmError

_NODE = re.compile(rb"^Node: (\S+)$", re.M)  # see workers.sh
_HEAD_BYTES = 2**14  # of a log: a site's prolog may write first
_SCRIPTS = "mfhpc*.sh"
SUPERVISED = "MFHPC_SUPERVISED"  # in the environment of a campaign that a supervisor has started


@dataclass(frozen=True)
class Jobs:
    campaign: Path

    @property
    def folder(self) -> Path:
        return self.campaign.resolve() / "jobs"

    def script(self, pool: str = "", coordinator: str = "") -> Path:
        """That of `mfhpc submit`, or that of one coordinator's workers in a pool."""
        return self.folder / (f"mfhpc-{pool}@{coordinator}.sh" if pool else "mfhpc.sh")

    def log(self, job: str, pool: str = "") -> Path:
        return self.campaign.resolve() / "logs" / f"{pool or 'job'}-{job}.log"

    def latest_log(self, pool: str = "") -> Path:
        pattern = self.log("[0-9]*", pool)
        logs = pattern.parent.glob(pattern.name)
        return max(logs, key=lambda log: log.stat().st_mtime, default=self.log("*", pool))

    def node(self, job: str, pool: str) -> str | None:
        """Where a worker job's script ran. Slurm lists a job no more once it has ended."""
        with contextlib.suppress(OSError), self.log(job, pool).open("rb") as log:
            if found := _NODE.search(log.read(_HEAD_BYTES)):
                return found[1].decode(errors="replace")
        return None

    @property
    def stopped(self) -> Path:
        """While this exists, the job does not go on. It holds the reason."""
        return self.folder / "mfhpc-stopped.txt"

    @property
    def chained(self) -> Path:
        """Tells a job that its predecessor submitted it, in place of a requeue."""
        return self.folder / "mfhpc-chained.txt"

    @property
    def used(self) -> bool:
        return any(self.folder.glob(_SCRIPTS))

    def write(self, script: Path, text: str) -> None:
        """As a new file, since its owner tells colleagues whose jobs to look for."""
        script.unlink(missing_ok=True)
        script.write_text(text, errors="surrogateescape")

    def clusters(self) -> list[str]:
        """The other clusters that jobs have gone to."""
        return sorted(file.name.partition("@")[2] for file in self.folder.glob("cluster@*"))

    def _note_clusters(self, names: Iterable[str]) -> None:
        for name in filter(None, names):
            (self.folder / f"cluster@{name}").touch()

    def submit(
        self, script: Path, sbatch_options: Sequence[str] = (), abort: threading.Event | None = None
    ) -> str:
        """The id that sbatch claims, which is good only for showing."""
        try:
            job, cluster = commands.submit([*sbatch_options, str(script)], abort)
        except SlurmError as error:
            if error.may_pass:  # the job may exist all the same
                lines = script.read_text(errors="replace").splitlines()
                written = [line.removeprefix("#SBATCH ") for line in lines if "#SBATCH" in line]
                asked = options.clusters([*written, *sbatch_options])
                self._note_clusters(name.strip('"') for name in asked)
            raise
        self._note_clusters([cluster])
        return job

    def queue(
        self, timeout: float | None = None, abort: threading.Event | None = None
    ) -> list[Listing]:
        """All jobs of this user, and of those who have submitted for the campaign."""
        users = {os.getuid()}
        for script in self.folder.glob(_SCRIPTS):
            with contextlib.suppress(FileNotFoundError):
                users.add(script.stat().st_uid)
        found: dict[tuple[str, str, str], Listing] = {}
        for cluster in dict.fromkeys(["", *self.clusters(), *options.clusters([])]):
            for job in commands.list_jobs(sorted(users), cluster, timeout, abort):
                found.setdefault((job.id, job.submitted, job.script), job)  # we may be on it
        return list(found.values())

    def listed(self, timeout: float | None = None) -> list[Listing]:
        if not self.used:
            return []
        folder, queue = self.folder, self.queue(timeout)
        ours = [
            j for j in queue if Path(j.script).parent == folder and Path(j.script).match(_SCRIPTS)
        ]
        return sorted(ours, key=lambda job: job.script)

    def pool_of(self, job: Listing) -> str:
        return Path(job.script).stem.partition("-")[2].partition("@")[0]

    def cancel_workers(self) -> None:
        commands.cancel([job for job in self.listed() if self.pool_of(job)])
