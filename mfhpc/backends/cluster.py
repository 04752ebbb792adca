"""What all Dask clusters that mfhpc starts have in common: a private scheduler."""

import logging
import os
import shutil
import sys
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, LocalCluster

from mfhpc.backends import credentials
from mfhpc.backends.dask import Dask
from mfhpc.backends.worker import SETTINGS
from mfhpc.simulators.launcher import pinned_threads


class OwnCluster(Dask):
    """A scheduler in this process, behind TLS. Subclasses bring the workers."""

    dashboard: int | None = None  # a port on the loopback address

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.secrets, self.logs = folder.resolve() / "tls", folder.resolve() / "logs"

    def _connect(self) -> Any:
        self.logs.mkdir(exist_ok=True)
        self._exit.enter_context(dask.config.set(SETTINGS))
        security = credentials.create(self.secrets)
        self._exit.callback(shutil.rmtree, self.secrets, ignore_errors=True)
        self.cluster = self._make_cluster(security)
        self._exit.callback(self.cluster.close, timeout=30)
        if self.dashboard is None:  # Dask opens an HTTP port even without a dashboard
            self.cluster.loop.add_callback(self.cluster.scheduler.http_server.stop)
        client = Client(self.cluster, security=security, set_as_default=False)
        self._exit.callback(client.close, timeout=5)
        return client

    def _make_cluster(self, security: Any) -> Any:
        return LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tls://",
            security=security,
            silence_logs=logging.CRITICAL,
            scheduler_kwargs=self._dashboard_options(),
        )

    def _dashboard_options(self) -> dict[str, Any]:
        address = f"127.0.0.1:{self.dashboard or 0}"
        return {"dashboard": self.dashboard is not None, "dashboard_address": address}

    def worker_command(self, *options: str) -> list[str]:
        address = self.cluster.scheduler_address
        return [sys.executable, "-m", "mfhpc.backends.worker", address, str(self.secrets), *options]

    def worker_environment(self) -> dict[str, str]:
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        return {**os.environ, **pinned_threads(1), "PYTHONPATH": path}
