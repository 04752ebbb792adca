"""Two whole coordinators on one folder, which cannot see each other's processes."""

import signal
import subprocess
import sys
import time

import mfhpc
from mfhpc.store.status import last_progress
from tests.support import Campaign, answer, result_of, wait_until

ON_NODE = """
import sys
from mfhpc.cli.main import main
from mfhpc.store import lock
lock._machine, lock.LEASE_SECONDS = lambda: sys.argv[1], float(sys.argv[2])
sys.exit(main(sys.argv[3:]))
"""


def start_on(node, campaign, lease):
    command = [sys.executable, "-c", ON_NODE, node, str(lease), "run", campaign.study, "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*command, "--backend", "serial"], **pipes)


def contents(campaign):
    files = [*campaign.out.glob("journal/*"), *campaign.out.glob("results.zarr/**/*")]
    return {file: file.read_bytes() for file in files if file.is_file()}


def test_two_nodes_never_both_write(tmp_path):
    campaign = Campaign(tmp_path, 0, 20, method='name = "mc"')
    campaign.gate.touch()
    first = start_on("a", campaign, lease=3)
    campaign.wait_for_starts(1, first)
    rival = start_on("b", campaign, lease=30)
    assert "already being run" in rival.communicate()[1]

    first.send_signal(signal.SIGSTOP)  # as when its node hangs
    second = start_on("b", campaign, lease=3)
    began = time.time()
    wait_until(lambda: (now := last_progress(campaign.out)).updated > began and now.busy)
    second.send_signal(signal.SIGSTOP)  # so that any change is the first one's
    before = contents(campaign)
    first.send_signal(signal.SIGCONT)
    campaign.gate.unlink()
    wait_until(lambda: first.poll() is not None)
    after = contents(campaign)
    second.send_signal(signal.SIGCONT)
    assert "Another run took over" in first.communicate()[1]
    assert after == before
    result = result_of(second, 0)
    assert campaign.calls().total() == 20  # the second took up the first one's solver
    assert answer(result) == answer(mfhpc.run(campaign.study))
