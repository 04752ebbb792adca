"""A Dask worker for the clusters that mfhpc starts: `python -m mfhpc.backends.dask.worker`."""

import argparse
import asyncio
import logging
import tempfile
from pathlib import Path
from typing import Any

import dask.config
from distributed import Worker

from mfhpc.backends import registry  # noqa: F401
from mfhpc.backends.dask import credentials
from mfhpc.simulators.process.launcher import find_scratch
from mfhpc.simulators.python.child import die_with_parent

SETTINGS: dict[str, Any] = {
    # The coordinator decides what a worker's death means, so it must hear of each.
    "distributed.scheduler.allowed-failures": 0,
    # A model that holds the GIL for hours is not a dead worker.
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.work-stealing-interval": "100ms",  # evens out the last tasks
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.http.routes": [],
    # With Dask's own monitoring, 32 idle workers would burn a whole core.
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1000h",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


async def _serve(arguments: argparse.Namespace, scratch: str) -> None:
    async with Worker(
        arguments.address,
        security=credentials.load(arguments.secrets),
        protocol="tls",
        host=arguments.host,
        interface=arguments.interface,
        name=arguments.name,
        nthreads=1,
        memory_limit=0,
        death_timeout=60,
        local_directory=scratch,
        dashboard=False,
        dashboard_address="127.0.0.1:0",
    ) as worker:
        worker.http_server.stop()
        await worker.finished()


def serve(arguments: argparse.Namespace) -> None:
    """Run a worker until its scheduler has gone."""
    logging.getLogger("distributed").setLevel(logging.WARNING)
    # The coordinator removes the folder of secrets, however this worker ends.
    parent = (arguments.scratch and find_scratch(arguments.scratch)) or arguments.secrets
    with dask.config.set(SETTINGS), tempfile.TemporaryDirectory(dir=parent) as scratch:
        asyncio.run(_serve(arguments, scratch))


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address")
    parser.add_argument("secrets", type=Path, help="the folder with the campaign's credentials")
    parser.add_argument("--host")
    parser.add_argument("--interface")
    parser.add_argument("--name")
    parser.add_argument("--scratch", help="a folder for Dask's own files")
    return parser


def main() -> None:
    parser = make_parser()
    parser.add_argument("--child", action="store_true", help="end when standard input does")
    arguments = parser.parse_args()
    if arguments.child:
        die_with_parent()
    serve(arguments)


if __name__ == "__main__":
    main()
