"""The batch script of a campaign, and its submission."""

import contextlib
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mfhpc.backends.profile import Profile
from mfhpc.backends.slurm import commands, cores, script
from mfhpc.backends.slurm.commands import SlurmError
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
        options = script.directives(request, own)
        return script.render("job.sh", options, self.profile, command=command)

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
        options = ["--overlap", "--cpu-bind=none", "--kill-on-bad-exit=1"]
        return ["srun", *options, f"--cpus-per-task={self._slot()}", *[f"--mpi={mpi}"] * bool(mpi)]

    def check_pools(self, ask_slurm: bool) -> None:
        """So that a fault in a worker job shows now, and not when the campaign's job starts."""
        if self.backend != "slurm":
            return
        for pool in plan_pools(self.profile, self.study.simulators, self.workers):
            options = pool.directives(Jobs(self.folder), self.profile.make_launcher(True))
            try:
                if ask_slurm:
                    commands.call("sbatch", "--test-only", *options, script="#!/bin/bash\n")
            except SlurmError as error:
                raise _refusal(f"a worker job of pool {pool.name}", error) from None

    def submit(self, sbatch_options: Sequence[str]) -> str:
        """Returns the job's id."""
        jobs, text = Jobs(self.folder), self.script()
        for job in jobs.listed():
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
        jobs.script().write_text(text, errors="surrogateescape")
        jobs.stopped.unlink(missing_ok=True)
        try:
            return commands.submit([*sbatch_options, str(jobs.script())])
        except SlurmError as error:
            for path in () if error.may_pass else made:  # after a timeout the job may exist
                with contextlib.suppress(OSError):
                    path.rmdir() if path.is_dir() else path.unlink()
            raise _refusal("the job", error) from None


def _refusal(what: str, error: SlurmError) -> Exception:
    if error.may_pass or "PATH" in str(error):
        return error
    return StudyError(f"Slurm refused {what}:\n{error}\nCorrect the profile or the sbatch options.")
