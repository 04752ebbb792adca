"""Backend slurm: Dask workers in jobs that come and go with the work."""

import logging
import math
import queue
import re
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from mfhpc.backends.base import Capacity, Demand, Event, Lost
from mfhpc.backends.cluster import OwnCluster
from mfhpc.backends.job import Job, Outcome, Task, run_name
from mfhpc.backends.profile import Profile
from mfhpc.backends.slurm import script
from mfhpc.backends.slurm.commands import Listing, SlurmError
from mfhpc.backends.slurm.fleet import Fleet, WorkerJob
from mfhpc.backends.slurm.jobs import Jobs
from mfhpc.backends.slurm.office import Office
from mfhpc.backends.slurm.pools import plan_pools
from mfhpc.errors import CampaignError, StudyError
from mfhpc.simulators import Status
from mfhpc.simulators.launcher import pinned_threads
from mfhpc.simulators.sandbox import python_path
from mfhpc.text import format_duration

log = logging.getLogger("mfhpc")

_TRIES = 3
_REFUSAL_SECONDS = 3600.0  # how long a pool with no job left puts up with being refused
# Reasons for waiting that no patience cures.
_HOPELESS = re.compile(r"Partition(TimeLimit|NodeLimit|Config)|BadConstraints|Invalid|PerJob")


class Slurm(OwnCluster):
    """Each task goes to a chosen worker, since Dask knows nothing of time limits."""

    def __init__(self, folder: Path, profile: Profile, workers: int | None = None) -> None:
        super().__init__(folder, profile)
        self._jobs, self._workers = Jobs(folder), workers
        self._office = Office(self._jobs, profile.poll)
        self._fleets: dict[str, Fleet] = {}  # by model
        self._pools: list[Fleet] = []
        self._names: dict[str, str] = {}  # of the workers, by address
        self._dead: set[str] = set()
        self._flying: dict[int, tuple[Task, str, bool]] = {}  # its worker; whether that was fresh
        self._arrived: queue.SimpleQueue[Outcome | Lost] = queue.SimpleQueue()
        self._doubts: list[tuple[float, WorkerJob, Outcome | Lost, str]] = []
        self._orders: list[tuple[Fleet, WorkerJob, Future[str]]] = []
        self._refused: dict[str, tuple[float, float]] = {}  # by pool: since when, and next try
        self._accepted: set[str] = set()
        self._duds: Counter[str] = Counter()  # jobs in a row that brought no worker, by pool
        self._overlong: Counter[str] = Counter()  # by run
        self._reasons: set[tuple[str, str]] = set()

    def start(self, job: Job, post: Callable[[Event], None]) -> None:
        pools = plan_pools(self.profile, job.simulators, self._workers)
        self._report = post
        super().start(job, self._arrive)
        self._office.clear()
        self._exit.callback(self._office.close)
        self._jobs.folder.mkdir(exist_ok=True)
        variables = {**pinned_threads(1), "PYTHONPATH": python_path()}
        for pool in pools:
            text = script.render(
                "workers.sh",
                pool.directives(self._jobs, self.launcher),
                self.profile,
                variables=script.shell(*([f"{k}={v}"] for k, v in variables.items())),
                command=script.shell(self.crew_command([pool.per_job])),
            )
            self._jobs.script(pool.name).write_text(text, errors="surrogateescape")
        self._pools = [Fleet(pool) for pool in pools]
        self._fleets = {model: fleet for fleet in self._pools for model in fleet.pool.simulators}

    async def _census(self) -> None:
        await super()._census()
        self._names = {a: str(worker.name) for a, worker in self.cluster.scheduler.workers.items()}

    def _without_workers(self) -> None:
        """Their jobs are in the queue, or none is needed."""

    def capacity(self, model: str) -> Capacity:
        fleet = self._fleets.get(model)
        return Capacity(fleet.room(model), pool=fleet.pool.name) if fleet else Capacity(0)

    def submit(self, task: Task) -> None:
        fleet = self._fleets[task.model]
        if not fleet.assign(task.id, task.model):
            self._report(Lost(task.id, deaths=0))
            return
        job, worker = fleet.tasks[task.id]
        self._flying[task.id] = task, worker, fleet.fresh(job)
        super().submit(task)

    def _placement(self, task: Task) -> dict[str, Any]:
        flying = self._flying.get(task.id)
        return {"workers": [flying[1] if flying else "nobody"]}

    def _arrive(self, event: Event) -> None:
        """On Dask's thread, which must leave the fleets alone."""
        if not isinstance(event, BaseException):
            self._arrived.put(event)
        if not _is_death(event):
            self._report(event)

    def collect(self) -> None:
        for _ in range(self._arrived.qsize()):
            self._land(self._arrived.get())

    def _land(self, event: Outcome | Lost) -> None:
        if event.task not in self._flying:
            return
        task, worker, fresh = self._flying.pop(event.task)
        job, _ = self._fleets[task.model].tasks.pop(task.id)
        if isinstance(event, Lost) and event.deaths:
            self._dead.add(worker)
            job.workers = [other for other in job.workers if other != worker]
        if _is_death(event):  # only Slurm can say whether the sample is to blame
            name = run_name(task.model, task.step, task.samples[0]) if fresh else ""
            self._doubts.append((time.time(), job, event, name))
        elif isinstance(event, Outcome):  # now, since its worker gets the next task before `tend`
            self._fleets[task.model].observe(task.model, float(event.seconds.max()))

    def tend(self, demand: Mapping[str, Demand]) -> None:
        super().tend(demand)
        now = time.time()
        self._take_receipts(now)
        self._find_workers()
        jobs = [job for fleet in self._pools for job in fleet.jobs]
        newcomers = any(job.workers and job.ready_since is None for job in jobs)
        if news := self._office.news(soon=bool(self._doubts) or newcomers):
            self._hear(*news, now)
        for fleet in self._pools:
            fleet.update(demand, now)
            self._scale(fleet, demand, now)

    def _take_receipts(self, now: float) -> None:
        while self._orders and self._orders[0][2].done():
            fleet, job, order = self._orders.pop(0)
            name = fleet.pool.name
            try:
                job.id, job.accepted = order.result(), now
            except SlurmError as error:
                fleet.jobs.remove(job)
                self._refusal(fleet, error, now)
            else:
                self._accepted.add(name)
                self._refused.pop(name, None)

    def _refusal(self, fleet: Fleet, error: SlurmError, now: float) -> None:
        name = fleet.pool.name
        words = f"Slurm refused a worker job of pool {name}:\n{error}"
        if name not in self._accepted and not error.may_pass:
            raise StudyError(
                f"{words}\nCorrect the profile. The script is {self._jobs.script(name)}"
            )
        if name not in self._refused:
            log.warning("%s\nIt will be tried again.", words)
        since = now if fleet.jobs else self._refused.get(name, (now, now))[0]
        if now - since > _REFUSAL_SECONDS:
            raise CampaignError(f"{words}\nRun again when it takes jobs.")
        self._refused[name] = since, now + self.profile.poll

    def _find_workers(self) -> None:
        names, by_job = self._names, defaultdict(list)
        self._dead &= names.keys()
        for address in names.keys() - self._dead:
            by_job[names[address].partition("-")[0]].append(address)
        for fleet in self._pools:
            for job in fleet.jobs:
                job.workers = by_job[job.id or ""]
            # Dask would wait for ever for a worker that left without a fault, or with its node.
            for task, (job, worker) in list(fleet.tasks.items()):
                if worker not in job.workers:
                    self._land(Lost(task, deaths=0))
                    self.abandon(task)

    def _hear(self, asked: float, listed: Mapping[str, Listing], now: float) -> None:
        running = {job.id for job in listed.values() if job.state in ("RUNNING", "SUSPENDED")}
        for fleet in self._pools:
            for job in [job for job in fleet.jobs if job.accepted < asked]:
                listing = listed.get(job.id or "")
                if listing is None or listing.state == "COMPLETING":
                    self._drop(fleet, job, "ended")
                elif job.id in running:
                    self._watch(fleet, job, listing, now)
                else:
                    self._explain_wait(fleet, listing)
        doubts, self._doubts = self._doubts, [doubt for doubt in self._doubts if doubt[0] >= asked]
        for when, job, event, name in doubts:
            if when < asked:
                self._report(event if job.id in running else Lost(event.task, deaths=0))
                if name and when >= job.end - 1:
                    self._ran_out_of_time(name)

    def _watch(self, fleet: Fleet, job: WorkerJob, listing: Listing, now: float) -> None:
        job.running_since, job.end = job.running_since or now, listing.end or math.inf
        if job.ready_since is not None:
            return
        if job.workers:
            job.ready_since = job.last_used = now
            self._duds[fleet.pool.name] = 0
        elif now - job.running_since > self.profile.start_timeout:
            self._drop(fleet, job, f"ran for {format_duration(self.profile.start_timeout)}")

    def _explain_wait(self, fleet: Fleet, listing: Listing) -> None:
        name, reason = fleet.pool.name, listing.reason
        if _HOPELESS.search(reason):
            raise StudyError(
                f"Slurm will never start the worker jobs of pool {name} (reason: {reason}). "
                f"Correct the profile. The script is {self._jobs.script(name)}"
            )
        if reason != "None" and (name, reason) not in self._reasons:
            self._reasons.add((name, reason))
            log.info("Worker jobs of pool %s wait in Slurm's queue (%s).", name, reason)

    def _drop(self, fleet: Fleet, job: WorkerJob, fate: str) -> None:
        """A job that has ended, or that brought no worker in time."""
        assert job.id is not None
        name, file = fleet.pool.name, self._jobs.log(job.id, fleet.pool.name)
        dud = job.ready_since is None and not job.workers
        self._release(fleet, job)
        for task in [task for task, place in fleet.tasks.items() if place[0] is job]:
            self._land(Lost(task, deaths=0))
            self.abandon(task)
        self._duds[name] += dud
        if self._duds[name] >= _TRIES and not any(other.workers for other in fleet.jobs):
            what = f"{self._duds[name]} worker jobs of pool {name} in a row {fate}"
            raise self.no_workers(what, file)

    def _release(self, fleet: Fleet, job: WorkerJob) -> None:
        assert job.id is not None
        fleet.jobs = [other for other in fleet.jobs if other is not job]
        self._office.cancel(job.id)

    def _ran_out_of_time(self, name: str) -> None:
        self._overlong[name] += 1
        if self._overlong[name] >= _TRIES:
            raise CampaignError(
                f"Run {name} outlasted a whole worker job {_TRIES} times. Raise the pool's "
                "`time`, or give the model a `timeout` below it, which makes such a run an error."
            )

    def _scale(self, fleet: Fleet, demand: Mapping[str, Demand], now: float) -> None:
        for job in fleet.surplus(demand):
            self._release(fleet, job)
        name, missing = fleet.pool.name, fleet.missing(demand)
        if name in self._refused or name not in self._accepted:  # one at a time, until it works
            ordered = any(order[0] is fleet for order in self._orders)
            due = now >= self._refused.get(name, (0, 0))[1]
            missing = min(missing, due and not ordered)
        for _ in range(missing):
            fleet.jobs.append(job := WorkerJob())
            self._orders.append((fleet, job, self._office.submit(name)))


def _is_death(event: Event) -> bool:
    if isinstance(event, Outcome):
        return any(error.status == Status.KILLED for error in event.errors.values())
    return isinstance(event, Lost)
