"""Run folders, and the receipts that let a finished run survive a crash.

runs/active/NAME/       a run in progress, or one that ended while mfhpc was down
runs/active/NAME.json   its result, until the journal has it
runs/failed/NAME/       kept for the user, as is runs/ok/NAME/ with `keep = "all"`
"""

import contextlib
import errno
import json
import math
import os
import shutil
import time
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mfhpc.errors import CampaignError
from mfhpc.simulators.base import Run, SimulationError, Status
from mfhpc.simulators.process import lease, watchdog
from mfhpc.simulators.solver import Solver

MAX_FAILED_FOLDERS = 200
_LOG_BYTES = 2**20
_LEAST_FREE_BYTES = 2**18
_OWNER_SECONDS = 2.0  # in which the worker that began a run reads it, if that worker is alive
_LONGEST_POLL_SECONDS = 2.0
_DISPLACED = ("the run's folder was removed", "", Status.KILLED)


@dataclass
class Receipt:
    """The outcome of one run at the point `x`: its values or its error, and its timing."""

    x: list[float]
    started: float
    seconds: float = 0.0
    values: list[float] = field(default_factory=list)
    error: tuple[str, str, int] | None = None


class RunFolders:
    """The `runs` folder of one campaign. Workers get a copy."""

    def __init__(self, root: Path, inspect: Callable[[Run], None] | None = None) -> None:
        self.root = root.resolve()
        self._inspect = inspect  # sees each good run before its folder is put away
        self.active = self.root / "active"
        # Workers start runs only while this exists, so none starts after its campaign stopped.
        self._open = self.active / f".open-{os.urandom(6).hex()}"

    def open(self) -> None:
        """Let runs start.

        Runs that are still alive go on, and whichever worker is given one takes it up.
        """
        self.close()
        self.active.mkdir(parents=True, exist_ok=True)
        self._open.touch()

    def close(self) -> None:
        """Let no further run start."""
        for marker in self.active.glob(".open-*"):
            marker.unlink(missing_ok=True)

    def sweep(self, model: str = "") -> None:
        """End every run in progress, or one model's. Those that have ended stay, to be read."""
        self.close()
        folders = [p for p in self.active.glob(f"{model}@*" if model else "*") if p.is_dir()]
        for folder in folders:
            (folder / watchdog.LEASE).unlink(missing_ok=True)
        for folder in folders if model else [self.active] * self.active.is_dir():
            watchdog.kill_marked(str(folder))
        for folder in folders:
            if not (folder / watchdog.ENDING).exists():
                shutil.rmtree(folder, ignore_errors=True)

    def clear(self, model: str = "") -> None:
        """Forget the runs of one model, or of all, that the journal does not have."""
        self.sweep(model)
        for path in self.active.glob(f"{model}@*" if model else "*"):
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)
        if not model:
            for folder in (self.active, self.root):
                with contextlib.suppress(OSError):
                    folder.rmdir()

    def acknowledge(self, names: Iterable[str]) -> None:
        """Delete the receipts of these runs, which are no longer needed."""
        for name in names:
            (self.active / f"{name}.json").unlink(missing_ok=True)

    def is_under_way(self, name: str) -> bool:
        """Return whether that run has begun, and is not known to have ended."""
        folder = self.active / name
        return os.path.exists(folder / lease.NAME) and not os.path.exists(folder / watchdog.ENDING)

    def run(self, solver: Solver, run: Run, control: bool = False) -> Receipt:
        """Return the receipt of `run`, from an earlier attempt that finished or from a new one.

        The folder of a `control` run is kept only if the run fails.
        """
        if not self._open.exists():
            raise CampaignError(
                f"A worker on {os.uname().nodename} cannot see {self.root}. "
                "Put the campaign folder on a file system that all workers share."
            )
        run.folder = self.active / run.name
        file = self.active / f"{run.name}.json"
        if _wait_for_earlier_attempt(run) and not self._open.exists():
            return Receipt(run.x.tolist(), time.time(), error=_DISPLACED)
        if stored := _read_if_for(file, run):
            shutil.rmtree(run.folder, ignore_errors=True)
            return Receipt(**stored)
        try:
            receipt = self._attempt(solver, run)
        except FileNotFoundError as error:
            if str(error.filename) not in (str(run.folder), str(run.folder / watchdog.LEASE)):
                raise
            # Another attempt, or a sweep, has taken the folder away.
            receipt = Receipt(run.x.tolist(), time.time(), error=_DISPLACED)
        if receipt.error and receipt.error[2] == Status.KILLED:
            return receipt  # the folder stays: by now it may be the next attempt's
        # A solver that met a full disk may have failed, or cut its output short, for that alone.
        if shutil.disk_usage(self.active).free < _LEAST_FREE_BYTES:
            shutil.rmtree(run.folder, ignore_errors=True)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self.root))
        failed = receipt.error is not None
        kept = self._destination(solver, run, failed) if failed or not control else None
        if receipt.error and kept:
            reason, detail, status = receipt.error
            receipt.error = (reason, f"{detail}\nIts folder is {kept}".lstrip(), status)
        file.write_text(json.dumps(asdict(receipt)))
        _put_away(run, kept, trim=solver.keys.keep != "all")
        return receipt

    def _attempt(self, solver: Solver, run: Run) -> Receipt:
        """Read the run if its solver has already ended, or else run it in an empty folder."""
        ending = None
        try:
            run.folder.mkdir()
        except FileExistsError:
            ending = _read_if_for(run.folder / watchdog.ENDING, run)
            if ending is None:  # its watchdog is dead, but its solver may not be
                (run.folder / watchdog.LEASE).unlink(missing_ok=True)
                watchdog.kill_marked(str(run.folder))
                stale = run.folder.rename(self.active / f".stale-{os.urandom(6).hex()}")
                shutil.rmtree(stale, ignore_errors=True)
                run.folder.mkdir()
        receipt = Receipt(run.x.tolist(), ending["started"] if ending else time.time())
        try:
            values = solver.conclude(run, ending) if ending else solver.simulate(run)
            receipt.values = [float(value) for value in values]
            if self._inspect:
                self._inspect(run)
        except SimulationError as error:
            receipt.error = (error.reason, error.detail, error.status)
        receipt.started += run.waited
        receipt.seconds = ending["seconds"] if ending else time.time() - receipt.started
        return receipt

    def _destination(self, solver: Solver, run: Run, failed: bool) -> Path | None:
        """Return where the run's folder is to be kept, or None if it is to be deleted."""
        keep = solver.keys.keep
        if keep == "none" or (keep == "failed" and not failed):
            return None
        parent = self.root / ("failed" if failed else "ok")
        parent.mkdir(exist_ok=True)
        if keep == "failed" and len(os.listdir(parent)) >= MAX_FAILED_FOLDERS:
            return None
        return parent / run.name


def _wait_for_earlier_attempt(run: Run) -> bool:
    """Wait for an earlier attempt at this run to end, and return whether there was one.

    Its solver may have outlived its worker or coordinator.
    """
    holder, began, deadline = lease.Holder(str(run.folder)), time.monotonic(), math.inf
    waited = False
    while holder.is_running(run.x.tolist()) and (now := time.monotonic()) < deadline:
        if (run.folder / watchdog.ENDING).exists():
            deadline = min(deadline, now + _OWNER_SECONDS)
        time.sleep(min(max((now - began) / 50, 0.02), _LONGEST_POLL_SECONDS))
        waited = True
    return waited


def _read_if_for(file: Path, run: Run) -> dict[str, Any] | None:
    """Return the contents of a receipt if it is whole and was made for this point, or else None."""
    try:
        stored = json.loads(file.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return stored if stored["x"] == run.x.tolist() else None


def _put_away(run: Run, kept: Path | None, trim: bool) -> None:
    """Move a run's folder to `kept`, or delete it. `trim` cuts the middle out of long logs."""
    if kept is None:
        shutil.rmtree(run.folder, ignore_errors=True)
        return
    for log in (run.stdout, run.stderr) if trim else ():
        if log.is_file() and log.stat().st_size > 2 * _LOG_BYTES:
            with log.open("r+b") as file:
                file.seek(-_LOG_BYTES, os.SEEK_END)
                tail = file.read()
                file.seek(_LOG_BYTES)
                file.write(b"\n[mfhpc cut the middle of this log]\n" + tail)
                file.truncate()
    for name in (watchdog.LEASE, watchdog.ENDING):
        (run.folder / name).unlink(missing_ok=True)
    shutil.rmtree(kept, ignore_errors=True)
    run.folder.rename(kept)
