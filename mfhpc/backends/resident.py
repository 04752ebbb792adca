"""The job that lives in a worker's process, so that tasks need not carry their models."""

import cloudpickle
from threadpoolctl import threadpool_limits

from mfhpc.backends.job import Job, Outcome, Task
from mfhpc.errors import CampaignError
from mfhpc.simulators.python import Python

_packed: dict[str, bytes] = {}
_jobs: dict[str, Job] = {}


def install(job_id: str, packed: bytes) -> None:
    _packed[job_id] = packed


def uninstall(job_id: str) -> None:
    _packed.pop(job_id, None)
    if job := _jobs.pop(job_id, None):
        job.release()


def clear() -> None:
    for job_id in list(_packed):
        uninstall(job_id)


def load(job_id: str) -> None:
    if job_id not in _jobs:
        _jobs[job_id] = _unpack(_packed[job_id])


def execute(job_id: str, task: Task) -> Outcome:
    load(job_id)
    return _jobs[job_id].execute(task)


def _unpack(packed: bytes) -> Job:
    try:
        job: Job = cloudpickle.loads(packed)
        for simulator in job.simulators.values():
            if isinstance(simulator, Python):
                simulator.load()
    except Exception as error:
        raise CampaignError(
            f"A worker cannot load the models ({type(error).__name__}: {error}). "
            "Give the workers the same Python environment and files as this process."
        ) from error
    threadpool_limits(1)  # threaded BLAS would crowd the node, and round differently
    return job
