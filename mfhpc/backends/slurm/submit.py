"""The batch script of a campaign, and its submission."""

import contextlib
import os
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mfhpc.backends.profile import Profile
from mfhpc.backends.slurm import commands, cores, options, script
from mfhpc.backends.slurm.commands import NotInstalled, SlurmError
from mfhpc.backends.slurm.jobs import Jobs
from mfhpc.backends.slurm.pools import MAX_WORKERS, plan_pools
from mfhpc.errors import CampaignError, StudyError
from mfhpc.store import lock
from mfhpc.study.study import Study


@dataclass(frozen=True)
class Submission:
    study: Study
    folder: Path
    profile: Profile
    backend: str
    workers: int | None
    run_options: Sequence[str]  # passed on to `mfhpc run`
    sbatch_options: Sequence[str] = ()

    def script(self) -> str:
        assert self.study.path is not None
        request, jobs = self.profile.job.over(self.profile.slurm), Jobs(self.folder)
        study, folder = Path(os.path.abspath(self.study.path)), jobs.folder.parent
        name = study.parent.name if study.stem.lower() == "study" else study.stem
        own = {
            "job-name": "mfhpc-" + re.sub(r"[^\w.-]+", "_", name, flags=re.ASCII)[:40],
            "output": script.output(jobs),
            "open-mode": "append",
            "requeue": True,
            **self._size(),
        }
        warning = ["--warning", f"{request.warning:g}"] if request.warning else []
        command = script.shell(
            [sys.executable, "-m", "mfhpc.backends.slurm.supervisor", *warning, folder, "--"],
            self._srun() if self.backend == "mpi" else [],
            [sys.executable, "-m", "mfhpc", "run", study],
            ["--out", folder, "--backend", self.backend],
            self.run_options,
        )
        variables = script.shell([f"{options.VARIABLE}={shlex.join(self.sbatch_options)}"])
        directives = script.directives(request, own)
        return script.render(
            "job.sh", directives, self.profile, variables=variables, command=command
        )

    def _size(self) -> dict[str, int | None]:
        request, simulators = self.profile.job, self.study.simulators.values()
        widest = max(simulator.cores for simulator in simulators)
        if self.backend == "slurm" or (self.backend == "dask" and self.profile.scheduler):
            return {"nodes": 1, "ntasks": 1, "cpus-per-task": request.cores or 1}
        width = self._slot()
        workers = 1 if self.backend == "serial" else self.workers or self.profile.workers
        # Rank 0 only coordinates, but it can lend its cores to a solver that srun places.
        coordinator = width if self.backend == "mpi" and widest == width else 0
        total = request.cores or (workers or MAX_WORKERS) * widest + coordinator
        if total < widest + coordinator:
            problem = f"{total} is too few: this study needs {widest + coordinator}. Raise it."
            raise StudyError(problem, "job.cores")
        nodes = request.nodes if self.backend in ("mpi", "dask") else 1
        return {"nodes": nodes, "ntasks": total // width, "cpus-per-task": width}

    def _slot(self) -> int:
        return cores.slot(self.study.simulators.values(), self.profile.make_launcher(True))

    def _srun(self) -> list[str]:
        """With --overlap the ranks hold no cores, which leaves them all to the solvers' steps."""
        mpi = self.profile.mpi or commands.mpi_type()
        srun = ["srun", "--overlap", "--mem=0", "--cpu-bind=none", "--kill-on-bad-exit=1"]
        return [*srun, f"--cpus-per-task={self._slot()}", *[f"--mpi={mpi}"] * bool(mpi)]

    def check_pools(self, ask_slurm: bool) -> None:
        """So that a fault in a worker job shows now, and not when the campaign's job starts."""
        if self.backend != "slurm":
            return
        profile = self.profile.with_options(options.for_workers(self.sbatch_options))
        for pool in plan_pools(profile, self.study.simulators, self.workers):
            directives = pool.directives(Jobs(self.folder), self.profile.make_launcher(True))
            try:
                if ask_slurm:
                    commands.rehearse(directives)
            except SlurmError as error:
                raise _refusal(f"a worker job of pool {pool.name}", error) from None

    def submit(self) -> str:
        """Returns the job's id."""
        jobs, text = Jobs(self.folder), self.script()
        before = jobs.listed()
        for job in before:
            if not jobs.pool_of(job) and job.state != "COMPLETING":
                raise CampaignError(
                    f"{self.folder} already has job {job.id} ({job.state}). "
                    "Wait for it, or end it with `mfhpc stop`."
                )
        if owner := lock.owner(self.folder):
            raise lock.refusal(self.folder, owner)
        self.check_pools(ask_slurm=True)
        logs = jobs.log("").parent
        made = [
            path for path in (jobs.script(), logs, jobs.folder, logs.parent) if not path.exists()
        ]
        for folder in (logs, jobs.folder):
            folder.mkdir(parents=True, exist_ok=True)
        jobs.write(jobs.script(), text)
        for file in (jobs.stopped, jobs.chained):
            file.unlink(missing_ok=True)
        try:
            claimed = jobs.submit(jobs.script(), self.sbatch_options)
        except SlurmError as error:
            if job_id := _new_job(jobs, before):  # sbatch failed only after it had made the job
                return job_id
            for path in () if error.may_pass else made:  # after a timeout it may yet appear
                with contextlib.suppress(OSError):
                    path.rmdir() if path.is_dir() else path.unlink()
            raise _refusal("the job", error) from None
        return _new_job(jobs, before) or claimed


def _new_job(jobs: Jobs, before: list[commands.Listing]) -> str | None:
    with contextlib.suppress(SlurmError):
        for job in jobs.listed(commands.BRIEF_SECONDS):
            if not jobs.pool_of(job) and job.id not in {old.id for old in before}:
                return job.id
    return None


def _refusal(what: str, error: SlurmError) -> Exception:
    if error.may_pass or isinstance(error, NotInstalled):
        return error
    return StudyError(f"Slurm refused {what}:\n{error}\nCorrect the profile or the sbatch options.")
