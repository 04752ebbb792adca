"""A campaign's Slurm jobs: those whose scripts lie in its folder.

Slurm itself is the record, so no crash can lose a job, and a reused id is never taken for ours.
"""

from dataclasses import dataclass
from pathlib import Path

from mfhpc.backends.slurm import commands


@dataclass(frozen=True)
class Jobs:
    campaign: Path

    @property
    def folder(self) -> Path:
        return self.campaign.resolve() / "jobs"

    def script(self, pool: str = "") -> Path:
        """That of a pool's workers, or with no pool that of `mfhpc submit`."""
        return self.folder / (f"mfhpc-{pool}.sh" if pool else "mfhpc.sh")

    def log(self, job: str, pool: str = "") -> Path:
        return self.campaign.resolve() / "logs" / f"{pool or 'job'}-{job}.log"

    @property
    def stopped(self) -> Path:
        """While this exists, the job does not go on. It holds the reason."""
        return self.folder / "mfhpc-stopped.txt"

    @property
    def used(self) -> bool:
        return any(self.folder.glob("mfhpc*.sh"))

    def listed(self, timeout: float = 60.0) -> list[commands.Listing]:
        if not self.used:
            return []
        scripts = {str(script) for script in self.folder.glob("mfhpc*.sh")}
        users = {Path(script).stat().st_uid for script in scripts}
        found = [job for user in users for job in commands.list_jobs(user, timeout)]
        return sorted((job for job in found if job.script in scripts), key=lambda job: job.script)

    def pool_of(self, job: commands.Listing) -> str:
        return Path(job.script).stem.partition("-")[2]

    def cancel_workers(self) -> None:
        commands.cancel(job.id for job in self.listed() if self.pool_of(job))
