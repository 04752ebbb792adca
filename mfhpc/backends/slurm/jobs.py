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
    """The scripts, logs and marker files of a campaign's jobs, and the jobs that Slurm lists."""

    campaign: Path

    @property
    def folder(self) -> Path:
        return self.campaign.resolve() / "jobs"

    def script(self, pool: str = "", coordinator: str = "") -> Path:
        """Return the path of the script of `mfhpc submit`, or of one coordinator's worker pool."""
        return self.folder / (f"mfhpc-{pool}@{coordinator}.sh" if pool else "mfhpc.sh")

    def log(self, job: str, pool: str = "") -> Path:
        return self.campaign.resolve() / "logs" / f"{pool or 'job'}-{job}.log"

    def latest_log(self, pool: str = "") -> Path:
        pattern = self.log("[0-9]*", pool)
        logs = pattern.parent.glob(pattern.name)
        return max(logs, key=lambda log: log.stat().st_mtime, default=self.log("*", pool))

    def node(self, job: str, pool: str) -> str | None:
        """Return the node on which a worker job's script ran, from its log.

        Slurm no longer lists a job once it has ended.
        """
        with contextlib.suppress(OSError), self.log(job, pool).open("rb") as log:
            if found := _NODE.search(log.read(_HEAD_BYTES)):
                return found[1].decode(errors="replace")
        return None

    @property
    def stopped(self) -> Path:
        """The file that keeps the job from going on while it exists. It holds the reason."""
        return self.folder / "mfhpc-stopped.txt"

    @property
    def chained(self) -> Path:
        """The file that tells a job that its predecessor submitted it, in place of a requeue."""
        return self.folder / "mfhpc-chained.txt"

    @property
    def used(self) -> bool:
        """Whether any batch script has been written for this campaign."""
        return any(self.folder.glob(_SCRIPTS))

    def write(self, script: Path, text: str) -> None:
        """Write a script as a new file, since its owner tells colleagues whose jobs to look for."""
        script.unlink(missing_ok=True)
        script.write_text(text, errors="surrogateescape")

    def clusters(self) -> list[str]:
        """Return the other clusters that jobs have gone to."""
        return sorted(file.name.partition("@")[2] for file in self.folder.glob("cluster@*"))

    def _note_clusters(self, names: Iterable[str]) -> None:
        for name in filter(None, names):
            (self.folder / f"cluster@{name}").touch()

    def submit(
        self, script: Path, sbatch_options: Sequence[str] = (), abort: threading.Event | None = None
    ) -> str:
        """Submit a script, and return the id that sbatch prints, which is good only for showing."""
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
        """Return all jobs of this user, and of those who have submitted for the campaign."""
        users = {os.getuid()}
        for script in self.folder.glob(_SCRIPTS):
            with contextlib.suppress(FileNotFoundError):
                users.add(script.stat().st_uid)
        found: dict[tuple[str, str, str], Listing] = {}
        for cluster in dict.fromkeys(["", *self.clusters(), *options.clusters([])]):
            for job in commands.list_jobs(sorted(users), cluster, timeout, abort):
                # A job is listed twice if we are on one of the named clusters.
                found.setdefault((job.id, job.submitted, job.script), job)
        return list(found.values())

    def listed(self, timeout: float | None = None) -> list[Listing]:
        """Return this campaign's jobs that have not ended."""
        if not self.used:
            return []
        folder, queue = self.folder, self.queue(timeout)
        ours = [
            j for j in queue if Path(j.script).parent == folder and Path(j.script).match(_SCRIPTS)
        ]
        return sorted(ours, key=lambda job: job.script)

    def pool_of(self, job: Listing) -> str:
        """Return the name of a worker job's pool, or "" for the job of `mfhpc submit`."""
        return Path(job.script).stem.partition("-")[2].partition("@")[0]

    def cancel_workers(self) -> None:
        commands.cancel([job for job in self.listed() if self.pool_of(job)])
