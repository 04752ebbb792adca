"""The lock that allows one coordinator for each campaign folder, also across a cluster's nodes.

File locks are unreliable on network file systems, so this is a lease. The owner is whoever created
the highest-numbered file in `lock/`; creating the next is atomic. The owner touches its file every
few seconds, and an owner that has been silent checks that it still is one before it writes. On its
own machine a dead owner is recognised at once. Clocks differ, so an owner elsewhere that seems to
be silent is watched for a while before it is believed dead.
"""

import contextlib
import errno
import functools
import json
import logging
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, Self, TypeVar

import psutil

from mfhpc.errors import CampaignError
from mfhpc.store import layout

log = logging.getLogger("mfhpc")

LEASE_SECONDS = 30.0
_BEATS_PER_LEASE = 15
_WATCH_SHARE = 0.2  # of a lease: three beats
_MOST_SKEW_SECONDS = 900.0  # between two clocks. Slurm's credentials fail well before this.
_TRIES, _RETRY_SECONDS = 4, 0.25

P = ParamSpec("P")
T = TypeVar("T")


def _retried(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function try again after a stale file handle or an I/O error.

    A network file system now and then fails a call that works a moment later.
    """

    @functools.wraps(function)
    def retrying(*arguments: P.args, **keywords: P.kwargs) -> T:
        for _ in range(_TRIES - 1):
            try:
                return function(*arguments, **keywords)
            except OSError as error:
                if error.errno not in (errno.ESTALE, errno.EIO):
                    raise
            time.sleep(_RETRY_SECONDS)
        return function(*arguments, **keywords)

    return retrying


def _machine() -> str:
    """Return a text that two processes share only if they can see each other's process ids."""
    parts = [os.uname().nodename]
    with contextlib.suppress(OSError):
        parts += [Path("/proc/sys/kernel/random/boot_id").read_text().strip()]
        parts += [os.readlink("/proc/self/ns/pid")]
    return " ".join(parts)


def _birth(pid: int) -> str | None:
    """Return a process's start time, or None if it is dead.

    That tells it from a later process with the same id.
    """
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        if psutil.LINUX:  # in ticks since boot, which setting the clock does not shift
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[19]
        return str(process.create_time())
    except (psutil.Error, OSError):
        return None


@_retried
def _latest(folder: Path) -> int:
    """Return the highest number of a claim, or 0 if there is none."""
    try:
        return max((int(name) for name in os.listdir(folder) if name.isdigit()), default=0)
    except (FileNotFoundError, NotADirectoryError):
        return 0


@_retried
def _claim(folder: Path, number: int) -> dict[str, Any] | None:
    """Read the claim with this number.

    Return None if it was given up, or if its process is known to be dead.
    """
    try:
        with (folder / str(number)).open("rb") as file:  # opening refreshes NFS's cache
            text, beat = file.read(), os.fstat(file.fileno()).st_mtime
    except (FileNotFoundError, NotADirectoryError):
        return None
    if not text:
        return None
    claim = json.loads(text)
    claim |= {"beat": beat, "here": claim["machine"] == _machine()}
    return None if claim["here"] and _birth(claim["pid"]) != claim["birth"] else claim


def owner(campaign: Path) -> dict[str, Any] | None:
    """Return the live coordinator's "host" and "pid", if there is one. This writes nothing."""
    folder = campaign / layout.LOCK
    first = claim = _claim(folder, _latest(folder))
    watched = time.monotonic() + _WATCH_SHARE * LEASE_SECONDS
    while first and claim:
        age = time.time() - claim["beat"]
        recent = -LEASE_SECONDS / _BEATS_PER_LEASE < age < LEASE_SECONDS
        if claim["here"] or recent or claim["beat"] != first["beat"]:
            return claim
        if age > _MOST_SKEW_SECONDS or time.monotonic() > watched:
            break
        time.sleep(LEASE_SECONDS / 100)
        claim = _claim(folder, _latest(folder))
    return None


def refusal(campaign: Path, claim: dict[str, Any]) -> CampaignError:
    """Return the error for a campaign that the owner of `claim` is already running."""
    return CampaignError(
        f"{campaign} is already being run, by process {claim['pid']} on {claim['host']}. "
        "Wait for it, or pause it with `mfhpc stop`."
    )


class Lock:
    """A context manager that holds a campaign's lease, and renews it on a thread."""

    def __init__(self, campaign: Path) -> None:
        self._campaign, self._folder = campaign, campaign / layout.LOCK
        self._released = threading.Event()

    def __enter__(self) -> Self:
        self._folder.mkdir(parents=True, exist_ok=True)
        me = {"host": os.uname().nodename, "pid": os.getpid(), "machine": _machine()}
        draft = self._folder / f".{os.urandom(8).hex()}"
        try:
            draft.write_text(json.dumps({**me, "birth": _birth(os.getpid())}))
            while not self._try(draft):
                pass
        finally:
            draft.unlink(missing_ok=True)
        for name in os.listdir(self._folder):
            if name.isdigit() and int(name) < self._number:
                (self._folder / name).unlink(missing_ok=True)
        self._thread = threading.Thread(target=self._beat, daemon=True, name="mfhpc-lock")
        self._thread.start()
        return self

    def _try(self, draft: Path) -> bool:
        """Try to claim the next number, and return whether this process is now the owner."""
        latest = _latest(self._folder)
        self._outlast(latest, draft)
        self._number, self._confirmed = latest + 1, time.time()
        self._file = self._folder / str(self._number)
        draft.touch()
        try:
            os.link(draft, self._file)
        except FileExistsError:
            return False
        return _latest(self._folder) == self._number  # not a number that was freed as we waited

    def _outlast(self, number: int, draft: Path) -> None:
        """Return once that claim's owner is gone. Raise if it shows a sign of life."""
        first = claim = _claim(self._folder, number)
        began = time.monotonic()
        while first and claim:
            if claim["here"] or claim["beat"] != first["beat"]:
                raise refusal(self._campaign, claim)
            # On NFS this gives the server's time, which stamped the beat too; on Lustre, ours.
            draft.touch()
            age, waited = draft.stat().st_mtime - claim["beat"], time.monotonic() - began
            silent = age > LEASE_SECONDS and waited > _WATCH_SHARE * LEASE_SECONDS
            if silent or waited > LEASE_SECONDS or age > _MOST_SKEW_SECONDS:
                return
            if claim is first:
                log.info("Waiting to see whether the run on %s is still alive.", claim["host"])
            time.sleep(LEASE_SECONDS / 100)
            claim = _claim(self._folder, number)

    @_retried
    def _renew(self) -> None:
        """Touch our claim. Raise `CampaignError` if another process has taken over."""
        now = time.time()
        with contextlib.suppress(FileNotFoundError):
            os.utime(self._file)
        if now - self._confirmed > LEASE_SECONDS / 2:
            time.sleep(LEASE_SECONDS / 30)  # for a rival that has just judged us dead
        if _latest(self._folder) != self._number:
            raise CampaignError(
                f"Another run took over {self._campaign} while this one was not responding. "
                "This one has stopped; nothing needs to be done."
            )
        self._confirmed = now

    def _beat(self) -> None:
        while not self._released.wait(LEASE_SECONDS / _BEATS_PER_LEASE):
            with contextlib.suppress(OSError, CampaignError):  # `fence` raises it before a write
                self._renew()

    def fence(self) -> None:
        """Raise unless this process is still the owner. Call it before each write."""
        if time.time() - self._confirmed > LEASE_SECONDS / 2:
            self._renew()

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._thread.join()
        with contextlib.suppress(OSError):
            os.truncate(self._file, 0)  # the number stays taken, and this needs no free space
