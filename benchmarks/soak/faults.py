"""Draws the faults, and brings each on a worker whose solver is running."""

import contextlib
import random
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Mapping

import psutil

from benchmarks.soak.sites import Local, flag, stopped

SHARES = {
    "killed worker": 25,
    "killed coordinator": 15,
    "frozen worker": 8,
    "long frozen worker": 2,
    "bad worker": 20,
    "outage": 15,
    "suspension": 15,
}
SHARES_OF_CUTS = {"cut link": 25, "long cut link": 8}
_SECONDS = (0.5, 4.0)  # for which a fault lasts
_LONG_SECONDS = 45.0  # by then Dask has dropped a silent link, and the task is overdue
_STARTS_BETWEEN = (1, 8)
_STALL_SECONDS = 300.0  # with no start, after which the campaign counts as hung
_POLL_SECONDS = 0.1


def draw(shares: Mapping[str, int], count: int, rng: random.Random) -> list[str]:
    """Each kind in its share, so that a rare one is not left out by chance."""
    deck = [fault for fault, share in shares.items() for _ in range(share)]
    faults = [deck[number * len(deck) // count] for number in range(count)]
    rng.shuffle(faults)
    return faults


def bring_all(site: Local, faults: list[str], seconds: float, rng: random.Random) -> Counter[str]:
    """Those that came before the campaign ended. A solver takes `seconds`."""
    brought: Counter[str] = Counter()
    while faults and _wait_for_starts(site, rng.randint(*_STARTS_BETWEEN)):
        site.case.note_stored()
        time.sleep(rng.uniform(0, seconds))
        # A victim may end by itself just before its fault. Then another is sought.
        with contextlib.suppress(psutil.Error, subprocess.CalledProcessError):
            if busy := site.case.busy_workers():
                _bring(site, faults[0], rng.choice(busy), rng.uniform(*_SECONDS))
                brought[faults[0]] += 1
                print(time.strftime("%X"), brought.total(), faults[0], file=sys.stderr)
                faults = faults[1:]
    while _wait_for_starts(site, 1):
        pass
    return brought


def _wait_for_starts(site: Local, more: int) -> bool:
    """False if the campaign has ended."""
    goal, deadline = site.case.calls("start").total() + more, time.monotonic() + _STALL_SECONDS
    while site.case.calls("start").total() < goal and site.process.poll() is None:
        if time.monotonic() > deadline:
            sys.exit(f"The campaign hangs. Its files are in {site.case.folder}")
        time.sleep(_POLL_SECONDS)
    return site.process.poll() is None


def _bring(site: Local, fault: str, busy: psutil.Process, seconds: float) -> None:
    if fault.startswith("killed"):
        victim = site.worker(busy) if fault == "killed worker" else site.coordinator()
        if victim is None:
            raise psutil.Error("the coordinator has ended")
        victim.kill()
        if fault == "killed coordinator" or site.fragile:
            site.process.communicate()
            site.start()
        return
    passing = {
        "frozen worker": lambda: stopped([site.worker(busy)]),
        "bad worker": lambda: site.spoil(busy),
        "outage": lambda: flag(site.case.folder / "outage"),
        "suspension": lambda: site.suspend(busy),
        "cut link": lambda: site.cut(busy),
    }
    with passing[fault.removeprefix("long ")]():
        time.sleep(_LONG_SECONDS if fault.startswith("long ") else seconds)
