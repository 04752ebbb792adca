"""Pauses a campaign from outside."""

import contextlib
import os
import signal
import time
from pathlib import Path

from mfhpc.errors import CampaignError
from mfhpc.simulators.folders import RunFolders
from mfhpc.store import layout, lock, status

_PATIENCE_SECONDS = 120.0


def stop(folder: Path, drain: bool = False) -> bool:
    """Return when neither the coordinator nor any solver runs. True if a coordinator did."""
    owner = lock.owner(folder)
    if owner is None:
        layout.read_attributes(folder)
    else:
        _ask(folder, owner, drain)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while lock.owner(folder):
            if not drain and time.monotonic() > deadline:
                raise CampaignError(
                    f"Process {owner['pid']} on {owner['host']} does not answer. It is safe to "
                    "kill it; then run `mfhpc stop` again to end its solvers."
                )
            if status.stop_request(folder) is None:  # a run that was just starting clears it
                _ask(folder, owner, drain)
            time.sleep(0.1)
        (folder / layout.STOP).unlink(missing_ok=True)
    if (folder / layout.RUNS / "active").is_dir():  # a killed coordinator leaves solvers behind
        with contextlib.suppress(OSError), lock.Lock(folder):
            RunFolders(folder / layout.RUNS).sweep()
    return owner is not None


def _ask(folder: Path, owner: dict[str, object], drain: bool) -> None:
    try:
        status.request_stop(folder, drain)
    except OSError as error:  # a full disk, say
        if not owner["here"] or not isinstance(owner["pid"], int):
            raise CampaignError(f"{error}. Send SIGTERM to the coordinator instead.") from error
        os.kill(owner["pid"], signal.SIGUSR1 if drain else signal.SIGTERM)
