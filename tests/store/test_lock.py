import errno
import os
import signal
import subprocess
import sys
import threading
import time

import pytest

from mfhpc.errors import CampaignError
from mfhpc.store import lock
from mfhpc.store.lock import Lock

HOLD = """
import sys, pathlib
from mfhpc.store import lock
lock.LEASE_SECONDS = float(sys.argv[3])
if sys.argv[2] == "elsewhere":
    lock._machine = lambda: "another node"
with lock.Lock(pathlib.Path(sys.argv[1])) as held:
    print("held", flush=True)
    input()
    held.fence()
"""


@pytest.fixture
def holder(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 2.0)
    started = []

    def hold(where):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = subprocess.Popen([sys.executable, "-c", HOLD, tmp_path, where, "2"], **pipes)
        started.append(process)
        assert process.stdout.readline() == b"held\n"
        return process

    yield hold
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.parametrize("where", ["here", "elsewhere"])
def test_a_live_owner_blocks_and_a_dead_one_does_not(tmp_path, holder, where):
    process = holder(where)
    with pytest.raises(CampaignError, match="already being run"), Lock(tmp_path):
        pass
    process.kill()
    process.wait()
    with Lock(tmp_path):
        assert lock.owner(tmp_path)["here"]
    assert lock.owner(tmp_path) is None


def test_an_owner_that_was_frozen_finds_out_before_it_writes(tmp_path, holder):
    process = holder("elsewhere")
    process.send_signal(signal.SIGSTOP)
    with Lock(tmp_path):
        process.send_signal(signal.SIGCONT)
        assert b"Another run took over" in process.communicate(b"\n")[1]
        assert lock.owner(tmp_path)["here"]


def test_rivals_never_hold_it_together(tmp_path):
    inside, seen = [], []

    def contend():
        for _ in range(30):
            try:
                with Lock(tmp_path):
                    inside.append(1)
                    time.sleep(0.001)
                    seen.append(len(inside))
                    inside.pop()
            except CampaignError:
                pass

    threads = [threading.Thread(target=contend) for _ in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert set(seen) == {1}


@pytest.mark.parametrize("skew", [-60, 60])
def test_clocks_that_differ(tmp_path, holder, monkeypatch, skew):
    process, clock = holder("elsewhere"), time.time
    monkeypatch.setattr(time, "time", lambda: clock() + skew)
    with monkeypatch.context() as patient:
        patient.setattr(lock, "_WATCH_SHARE", 30)  # the holder may be short of processor time
        assert lock.owner(tmp_path)["pid"] == process.pid
    process.kill()
    process.wait()
    assert lock.owner(tmp_path) is None


def test_one_stale_handle_is_not_the_end(tmp_path, monkeypatch):
    listdir, faults = os.listdir, [OSError(errno.ESTALE, "Stale file handle")]

    def flaky(path):
        if faults:
            raise faults.pop()
        return listdir(path)

    monkeypatch.setattr(os, "listdir", flaky)
    with Lock(tmp_path):
        assert not faults
