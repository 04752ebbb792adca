"""The lease: a file in a run's folder whose removal ends the run, from any node.

The watchdog touches it as it looks, which shows any node that the run is alive.
"""

import contextlib
import json
import os
import time

NAME = ".mfhpc-lease"
_OUTAGE_SECONDS = 600.0  # for which a file system may fail before the run is given up
_SILENCE_SECONDS = 40.0  # four of the watchdog's longest waits between looks


def grant(folder: str, watchdog: int, x: list[float]) -> None:
    """Write the lease of the run at `x`, which the watchdog with this process id is to hold."""
    with open(os.path.join(folder, NAME), "w") as file:
        json.dump({"host": os.uname().nodename, "pid": watchdog, "x": x}, file)


class Holder:
    """A view of the watchdog of an attempt that another process began. Clocks need not agree."""

    def __init__(self, folder: str) -> None:
        self._path = os.path.join(folder, NAME)
        self._touched, self._noticed = 0, time.monotonic()

    def is_running(self, x: list[float]) -> bool:
        """Return whether the lease is for the point `x`, and its watchdog still seems alive."""
        import psutil

        try:
            with open(self._path) as file:  # opening, unlike stat, sees through NFS's cache
                lease, touched = json.load(file), os.fstat(file.fileno()).st_mtime_ns
            if lease["host"] == os.uname().nodename:
                words = psutil.Process(lease["pid"]).cmdline()
                if not any(word.endswith("watchdog.py") for word in words):
                    return False
        except (OSError, ValueError, psutil.Error):
            return False
        if touched != self._touched:
            self._touched, self._noticed = touched, time.monotonic()
        return x == lease["x"] and time.monotonic() - self._noticed < _SILENCE_SECONDS


class Lease:
    """The watchdog's own side of a lease. `descriptor` is that of the open run folder."""

    def __init__(self, folder: str, descriptor: int) -> None:
        self._folder, self._descriptor = folder, descriptor
        self._failing_since: float | None = None

    def held(self) -> bool:
        """Renew the lease, and return whether it still exists. A short outage does not end it."""
        try:
            os.stat(NAME, dir_fd=self._descriptor)
        except FileNotFoundError:
            return False
        except OSError:
            # NFS says ESTALE of a folder that another node removed, but also after a hiccup.
            self._failing_since = self._failing_since or time.monotonic()
            patient = time.monotonic() - self._failing_since < _OUTAGE_SECONDS
            return patient and not self._is_gone()
        self._failing_since = None
        with contextlib.suppress(OSError):
            os.utime(NAME, dir_fd=self._descriptor)
        return True

    def _is_gone(self) -> bool:
        """Return whether the folder's path leads to no lease, which no passing fault causes."""
        try:
            os.stat(os.path.join(self._folder, NAME))
        except OSError as error:
            return isinstance(error, FileNotFoundError)
        return False
