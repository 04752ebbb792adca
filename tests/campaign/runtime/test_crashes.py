"""Real processes, really killed. Each campaign must end with the serial run's answer."""

import os
import random
import resource
import signal
import subprocess

import psutil
import pytest

import mfhpc
from mfhpc.store.status import read_progress
from tests.support import (
    MFHPC,
    Campaign,
    answer,
    cli,
    processes_under,
    result_of,
    wait_until,
)

LOCAL = ("--backend", "local", "--workers", "2")
SERIAL = ("--backend", "serial")


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return answer(mfhpc.run(Campaign(tmp_path_factory.mktemp("serial"), seconds=0).study))


@pytest.fixture
def campaign(tmp_path):
    campaign = Campaign(tmp_path / "a study")
    yield campaign
    campaign.gate.unlink(missing_ok=True)


def resume(campaign):
    result = mfhpc.run(campaign.study, campaign.out)
    assert not processes_under(campaign.folder)
    return answer(result)


def hang_solvers(campaign, process, workers):
    campaign.wait_for_starts(10, process)
    campaign.gate.touch()
    wait_until(lambda: len(list((campaign.out / "runs" / "active").glob("hf*/"))) == workers)
    wait_until(lambda: campaign.calls().total() - campaign.calls("end").total() == workers)


def test_sigkill_at_random_moments(campaign, expected):
    rng = random.Random(1)
    for options in (SERIAL, LOCAL, SERIAL, LOCAL):
        process = campaign.start(*options)
        campaign.wait_for_starts(rng.randint(1, 12), process)
        process.kill()
        process.communicate()
    assert resume(campaign) == expected
    assert campaign.repeats("start") <= 1 + 2 + 1 + 2


def test_sigkill_while_the_store_is_being_made(campaign, expected):
    process = campaign.start(*SERIAL)
    wait_until(lambda: list(campaign.out.glob("*results.zarr*")))
    process.kill()
    process.communicate()
    assert resume(campaign) == expected


def test_a_run_that_ends_while_the_coordinator_is_dead_is_picked_up(campaign, expected):
    process = campaign.start(*LOCAL)
    hang_solvers(campaign, process, 2)
    process.kill()
    process.communicate()
    campaign.gate.unlink()
    wait_until(lambda: len(list(campaign.out.glob("runs/active/*/.mfhpc-ending.json"))) == 2)
    assert resume(campaign) == expected
    assert campaign.repeats() == 0


def test_stop_ends_the_solvers_of_a_killed_coordinator(campaign, expected, capsys):
    process = campaign.start(*SERIAL)
    hang_solvers(campaign, process, 1)
    process.kill()
    process.communicate()
    assert processes_under(campaign.folder)
    assert cli(capsys, "stop", campaign.out)[0] == 0
    assert not processes_under(campaign.folder)
    assert mfhpc.open(campaign.out).result.status == "paused"


def test_solvers_outlive_their_workers_and_their_coordinator(campaign, expected):
    process = campaign.start(*LOCAL)
    hang_solvers(campaign, process, 2)
    killed, frozen = psutil.Process(process.pid).children()
    killed.kill()
    frozen.suspend()
    wait_until(lambda: not frozen.is_running())
    wait_until(lambda: mfhpc.open(campaign.out).result.lost["hf"] >= 2)
    process.kill()
    process.communicate()
    process = campaign.start(*SERIAL)
    wait_until(lambda: (now := read_progress(campaign.out)).workers == 1 and now.busy)
    campaign.gate.unlink()
    result = result_of(process, 0)
    assert answer(result) == expected and result["errors"]["hf"] == 0
    assert campaign.repeats("start") == 0
    assert not processes_under(campaign.folder)


@pytest.mark.parametrize(
    ("how", "options"),
    [("ctrl-c", LOCAL), ("ctrl-c", SERIAL), ("term", LOCAL), ("stop", SERIAL)],
)
def test_a_pause_ends_all_solvers_and_resumes(campaign, expected, how, options):
    workers = 2 if options is LOCAL else 1
    process = campaign.start(*options)
    hang_solvers(campaign, process, workers)
    if how == "ctrl-c":
        os.killpg(process.pid, signal.SIGINT)
    elif how == "term":
        process.terminate()
    else:
        subprocess.run([*MFHPC, "stop", campaign.out], check=True, capture_output=True)
    assert result_of(process, 3)["status"] == "paused"
    assert not processes_under(campaign.folder)
    campaign.gate.unlink()
    assert resume(campaign) == expected
    assert campaign.repeats() <= workers


def test_a_draining_stop_loses_nothing(campaign, expected):
    process = campaign.start(*SERIAL)
    hang_solvers(campaign, process, 1)
    process.send_signal(signal.SIGUSR1)
    campaign.gate.unlink()
    result_of(process, 3)
    assert resume(campaign) == expected
    assert campaign.repeats() == 0


def test_a_second_run_is_refused(campaign, expected, capsys):
    process = campaign.start(*SERIAL)
    hang_solvers(campaign, process, 1)
    status, _, err = cli(capsys, "run", campaign.study, "--out", campaign.out, *SERIAL)
    assert status == 1
    assert f"already being run, by process {process.pid}" in err
    assert mfhpc.open(campaign.out).result.status == "running"
    campaign.gate.unlink()
    assert answer(result_of(process, 0)) == expected
    assert campaign.repeats() == 0


def test_a_torn_journal_tail_is_cut_off(campaign, expected):
    process = campaign.start(*SERIAL)
    campaign.wait_for_starts(20, process)
    process.kill()
    process.communicate()
    (segment,) = (campaign.out / "journal").iterdir()
    segment.write_bytes(segment.read_bytes()[:-7] + bytes(100))
    assert resume(campaign) == expected
    assert campaign.repeats() <= 2


def test_a_write_that_is_refused_half_way_pauses(campaign, expected):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))

    result = result_of(campaign.start(*SERIAL, preexec_fn=limit), 3)
    assert "no room" in result["warnings"][0]
    assert resume(campaign) == expected
    assert campaign.repeats() <= 1


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_pauses_and_spoils_no_sample(campaign, expected, small_disk):
    campaign.out = small_disk / "campaign"
    process = campaign.start(*SERIAL)
    hang_solvers(campaign, process, 1)
    with pytest.raises(OSError, match="No space"):
        (small_disk / "ballast").write_bytes(bytes(9 * 2**20))
    campaign.gate.unlink()
    assert "no room" in result_of(process, 3)["warnings"][0]
    assert mfhpc.run(campaign.study, campaign.out).status == "paused"
    (small_disk / "ballast").unlink()
    assert resume(campaign) == expected
    assert campaign.repeats() <= 1
