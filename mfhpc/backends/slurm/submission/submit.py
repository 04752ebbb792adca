"""The batch script of a campaign, and its submission."""

import contextlib
import os
import re
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mfhpc.backends.profile import Profile, SlurmRequest
from mfhpc.backends.slurm import commands, options, refusals, script
from mfhpc.backends.slurm.commands import SlurmError
from mfhpc.backends.slurm.jobs import Jobs
from mfhpc.backends.slurm.requirements import resources, whole_nodes
from mfhpc.backends.slurm.requirements.pools import WorkerPool, plan_pools
from mfhpc.backends.slurm.submission.sizing import JobSize
from mfhpc.errors import CampaignError
from mfhpc.store import lock
from mfhpc.study.study import Study


@dataclass(frozen=True)
class Submission:
    """The job that `mfhpc submit` makes for a study."""

    study: Study
    folder: Path
    profile: Profile
    backend: str
    workers: int | None
    run_options: Sequence[str]  # passed on to `mfhpc run`
    sbatch_options: Sequence[str] = ()

    def script(self) -> str:
        """Return the text of the batch script."""
        assert self.study.path is not None
        size, request, jobs = self._size, self._size.request, Jobs(self.folder)
        study, folder = Path(os.path.abspath(self.study.path)), jobs.folder.parent
        name = study.parent.name if study.stem.lower() == "study" else study.stem
        own = {
            "job-name": "mfhpc-" + re.sub(r"[^\w.-]+", "_", name, flags=re.ASCII)[:40],
            "output": script.output(jobs),
            "open-mode": "append",
            "requeue": True,
            "nodes": size.nodes,
            "ntasks": size.tasks,
            "ntasks-per-node": size.tasks_per_node,
            "cpus-per-task": size.width,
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

    @cached_property
    def _size(self) -> JobSize:
        return JobSize(self.study.simulators, self.profile, self.backend, self.workers)

    def _srun(self) -> list[str]:
        """Return the srun command that starts the ranks of backend mpi.

        With --overlap the ranks hold no cores, which leaves them all to the solvers' steps.
        """
        mpi = self.profile.mpi or commands.mpi_type()
        srun = ["srun", "--overlap", "--mem=0", "--cpu-bind=none", "--kill-on-bad-exit=1"]
        return [*srun, f"--cpus-per-task={self._size.width}", *[f"--mpi={mpi}"] * bool(mpi)]

    def warnings(self) -> Iterator[str]:
        """Yield warnings from a trial of the jobs with `sbatch --test-only`.

        A fault in a worker job raises now, and not after the wait in the queue.
        """
        for pool in self.pools():
            try:
                if waste := whole_nodes.fill(pool, self._rehearse)[1]:
                    yield waste
            except SlurmError as error:
                if not error.may_pass:
                    raise refusals.explain(f"a worker job of pool {pool.name}", error) from None
        with contextlib.suppress(SlurmError):  # the submission itself will meet it too
            yield from self._waste()
        requests: list[SlurmRequest] = [pool.request for pool in self.pools()] or [
            self._size.request
        ]
        asked = [*self.sbatch_options, *(o for request in requests for o in request.options)]
        declared = any(s.gpus is not None for s in self.study.simulators.values())
        if resources.asks_for_gpus(asked) and not declared:
            yield (
                "The job asks for GPUs, but no model has `gpus`. So each run sees them all, and "
                "runs that srun starts take turns. Set `gpus` in the model's table."
            )

    def pools(self) -> list[WorkerPool]:
        """Return the worker pools, which only backend slurm has."""
        if self.backend != "slurm":
            return []
        profile = self.profile.with_options(options.for_workers(self.sbatch_options))
        pools = plan_pools(profile, self.study.simulators, self.workers)
        for pool in pools:
            self._directives(pool)  # this raises if the pool does not suit its models
        return pools

    def _directives(self, pool: WorkerPool) -> list[str]:
        return pool.directives(Jobs(self.folder), self.profile.make_launcher(True))

    def _rehearse(self, pool: WorkerPool) -> int | None:
        return commands.rehearse(self._directives(pool))

    def _waste(self) -> Iterator[str]:
        """Yield a warning if the job would hold many more cores than it can use."""
        size = self._size
        used = size.tasks * size.width
        held = commands.rehearse(self.sbatch_options, self.script())
        fills = self.backend in ("dask", "local") and not (size.only_coordinates or size.workers)
        if not fills and whole_nodes.is_wasteful(used, held):
            advice = (
                'Set `partition` in [job] to one that shares its nodes, or backend = "dask".'
                if size.only_coordinates
                else f"Set `cores = {held}` in [job], with no limit on workers."
            )
            yield whole_nodes.waste("the job", used, held, advice)

    def submit(self, warn: Callable[[str], None]) -> str:
        """Submit the job, and return its id. Raise if the campaign is already queued or running."""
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
        for warning in self.warnings():
            warn(warning)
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
            raise refusals.explain("the job", error) from None
        return _new_job(jobs, before) or claimed


def _new_job(jobs: Jobs, before: list[commands.Listing]) -> str | None:
    """Return the id of the campaign's own job, if Slurm lists one that is not in `before`."""
    with contextlib.suppress(SlurmError):
        for job in jobs.listed(commands.BRIEF_SECONDS):
            if not jobs.pool_of(job) and job.id not in {old.id for old in before}:
                return job.id
    return None
