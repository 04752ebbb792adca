"""Runs tasks through a Dask scheduler."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from distributed import Client, KilledWorker, WorkerPlugin, get_worker

from mfhpc.backends import registry
from mfhpc.backends.base import Backend, pack
from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.messages import Capacity, Demand, Event, Lost, Outcome, Task
from mfhpc.errors import CampaignError, Paused

log = logging.getLogger("mfhpc")

CONNECT_SECONDS = 15.0


class _EvaluatorPlugin(WorkerPlugin):
    """Hands the evaluator to every worker, present and future."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator_id, self.packed = evaluator.id, pack(evaluator)

    def setup(self, worker: Any) -> None:
        registry.install(self.evaluator_id, self.packed)

    def teardown(self, worker: Any) -> None:
        registry.uninstall(self.evaluator_id)


def _execute(evaluator_id: str, task: Task) -> Outcome:
    outcome = registry.execute(evaluator_id, task)
    outcome.address = get_worker().address
    return outcome


class Dask(Backend):
    """Runs tasks on a Dask scheduler that someone else has started.

    The scheduler is given as a client, an address or a file.
    """

    def __init__(self, scheduler: Any = None, workers: int | None = None) -> None:
        self._scheduler, self._most = scheduler, workers
        self._exit = contextlib.ExitStack()
        self._futures: dict[int, Any] = {}
        self._threads: dict[str, int] = {}  # by worker address
        self._reported: dict[str, str] = {}  # the name in each worker's last outcome, by address
        self._last_worker = time.monotonic()
        self._closing = False

    def start(self, evaluator: Evaluator, post: Callable[[Event], None]) -> None:
        super().start(evaluator, post)
        plugin = _EvaluatorPlugin(evaluator)
        self.client = self._connect()
        name = f"mfhpc-{evaluator.id}"
        self.client.register_plugin(plugin, name=name)
        self._exit.callback(self._withdraw, name)
        self._threads = self.client.nthreads()
        self.client.loop.add_callback(self._count_workers)

    def _connect(self) -> Any:
        if isinstance(self._scheduler, Client):
            if self._scheduler.asynchronous:
                raise CampaignError("mfhpc needs a Dask client made without asynchronous=True.")
            return self._scheduler
        place = str(self._scheduler)
        key = "scheduler_file" if Path(place).is_file() else "address"
        if key == "address" and ":" not in place:
            raise CampaignError(
                f"There is no scheduler file {place}. Start the Dask scheduler first, or give its "
                "address as HOST:PORT."
            )
        try:
            client = Client(**{key: place}, set_as_default=False, timeout=CONNECT_SECONDS)
        except (OSError, ValueError, RuntimeError) as error:
            raise CampaignError(
                f"No Dask scheduler answers at {place} ({error}). "
                "Check that it is running, and the address or scheduler file."
            ) from error
        self._exit.callback(client.close, timeout=5)
        return client

    async def _count_workers(self) -> None:
        """Keep the list of workers up to date until the backend closes."""
        while not self._closing:
            with contextlib.suppress(Exception):  # `maintain` notices a scheduler that is gone
                await self._list_workers()
            await asyncio.sleep(max(0.2, len(self._threads) / 1000) if self._threads else 0.05)

    async def _list_workers(self) -> None:
        self._threads = await self.client.scheduler.ncores()

    def capacity(self, model: str) -> Capacity:
        threads = sum(self._threads.values())
        # With no worker yet, one task is what makes an adaptive cluster start some.
        workers = max(1, min(threads, self._most or threads))
        return Capacity(workers, prefetch=workers == threads)

    def submit(self, task: Task) -> None:
        self.client.loop.add_callback(self._run, task)

    def _placement(self, task: Task) -> dict[str, Any]:
        """Return the arguments of `Client.submit` that say where a task may run."""
        return {}

    def _suits(self, task: Task, address: str) -> bool:
        """Return whether the worker at `address` may take the task.

        A solver that srun places can start from any worker.
        """
        name = self._reported.get(address, "")
        return name.endswith(":srun") or task.suits(name)

    def _restricted(self, task: Task) -> dict[str, Any]:
        """Return the task's placement, narrowed to the workers that may take it.

        Otherwise an idle worker that must hand the task back could get it again and again.
        """
        placement = self._placement(task)
        if task.avoid or task.only:
            given = placement.get("workers", self._threads)
            if suited := [address for address in given if self._suits(task, address)]:
                return {"allow_other_workers": not placement, **placement, "workers": suited}
        return placement

    async def _run(self, task: Task) -> None:
        """Submit a task, wait for it, and post its event.

        This runs on the client's own loop, so that each result is fetched at once, while its worker
        is alive.
        """
        if self._closing:
            return
        try:
            future = self._futures[task.id] = self.client.submit(
                _execute,
                self.evaluator.id,
                task,
                key=f"mfhpc-{self.evaluator.id}-{task.id}",
                priority=task.urgency,
                **self._restricted(task),
            )
            event = await future.result()
            self._reported[event.address] = event.worker
        except KilledWorker as killed:
            event = Lost(task.id, killed.allowed_failures + 1)
        except (Exception, asyncio.CancelledError) as error:
            cancelled = "Cancelled" in type(error).__name__ or self.client.status != "running"
            event = Lost(task.id, deaths=0) if cancelled else error
        self.post(event)
        if (future := self._futures.pop(task.id, None)) is not None:
            future.release()

    def abandon(self, task: int) -> None:
        """Take a task from the scheduler. It may still post an event."""

        async def cancel() -> None:
            with contextlib.suppress(Exception):
                await self.client.cancel([self._futures[task]], force=True)

        self.client.loop.add_callback(cancel)

    def maintain(self, demand: Mapping[str, Demand]) -> None:
        if self.client.status != "running":
            raise Paused("the connection to the Dask scheduler was lost")
        if self._threads:
            self._last_worker = time.monotonic()
        elif time.monotonic() - self._last_worker > 30:
            self._without_workers()

    def _without_workers(self) -> None:
        """Warn that the scheduler has had no workers for a while."""
        log.warning("The Dask scheduler has no workers. Start some, or press Ctrl-C to pause.")
        self._last_worker = time.monotonic() + 600

    def _withdraw(self, plugin: str) -> None:
        """Cancel our tasks, and remove our plugin from the scheduler."""
        with contextlib.suppress(Exception):  # the scheduler may be gone
            self.client.sync(self._cancel, plugin, callback_timeout=5)

    async def _cancel(self, plugin: str) -> None:
        await self.client.cancel(list(self._futures.values()), force=True)
        await self._unregister(plugin)

    async def _unregister(self, plugin: str) -> None:
        await self.client.unregister_worker_plugin(plugin)

    def close(self) -> None:
        self._closing = True
        self._exit.close()
