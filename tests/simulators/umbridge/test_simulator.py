import contextlib
import http.server
import socket
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import mfhpc
from mfhpc.simulators import SimulationError, Status
from mfhpc.simulators.umbridge.client import Client, _opener
from mfhpc.simulators.umbridge.line import next_in_line
from tests.simulators.trials import simulate
from tests.support import NORMAL, answer, cli, write

pytest.importorskip("umbridge", reason="no umbridge: pip install umbridge")

X = {"a": -0.1 - 0.2, "z": [1, 2]}


def address(listener):
    return f"http://127.0.0.1:{listener.getsockname()[1]}"


def start(listener, *names):
    script, number = Path(__file__).with_name("server.py"), listener.fileno()
    command = [sys.executable, "-P", script, str(number), *(names or ["plane"])]
    return subprocess.Popen(command, pass_fds=[number], stderr=subprocess.DEVNULL)


@contextlib.contextmanager
def serving(*names):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url, process = address(listener), start(listener, *names)
    try:
        yield url
    finally:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def url():
    with serving("plane", "other") as url:
        yield url


@pytest.fixture
def nowhere():
    """A port that is ours and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield address(held)


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr("mfhpc.simulators.umbridge.client._FIRST_WAIT", 0.001)


def study(url, budget=20, **keys):
    model = mfhpc.Model(umbridge=url, name="plane", cost=1, **keys)
    return mfhpc.Study({"a": NORMAL, "z": {**NORMAL, "size": 2}}, {"hf": model}, "mc", budget)


def test_config_and_several_outputs_with_a_proxy_set(url, nowhere, tmp_path, monkeypatch):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", nowhere)
    _opener.cache_clear()
    outputs = {"a": {"fails_above": 1}, "z": {"vector": 1, "index": 1}}
    mfhpc.run(study(url + "/", config={"scale": 2}, outputs=outputs), tmp_path)
    rows = mfhpc.open(tmp_path).evaluations["hf"]
    np.testing.assert_array_equal(rows["outputs"], rows["x"].values[:, [0, 2]] * [2, 1])


@pytest.mark.parametrize(
    ("trouble", "status", "told"),
    [
        ("raise", Status.CRASHED, "the server's model failed"),
        ("nan", Status.NO_VALUE, "NaN"),
        ("hang", Status.TIMEOUT, "timed out after 0.3 s"),
    ],
)
def test_a_models_trouble_is_an_error_of_its_sample(url, tmp_path, trouble, status, told):
    keys = {"config": {"Trouble": trouble}, "timeout": 0.3 if trouble == "hang" else None}
    with pytest.raises(SimulationError, match=told) as raised:
        simulate(tmp_path, X, umbridge=url, name="plane", **keys)
    assert raised.value.status == status


def attempt(url, a, trouble):
    """The output of a run that may take 0.25 s, or the status of its error."""
    body = {"name": "plane", "input": [[a], [0, 0]], "config": {"Trouble": trouble}}
    try:
        return Client(url, 0).evaluate(body, 0.25)[0][0]
    except SimulationError as error:
        return error.status.name


def test_runs_that_wait_behind_a_slow_one_do_not_time_out(monkeypatch):
    monkeypatch.setenv("MODEL_THREADS", "1")
    monkeypatch.setattr("mfhpc.simulators.umbridge.timing._LEAST_PATIENCE_SECONDS", 0)
    with serving() as url, ThreadPoolExecutor() as workers:
        Client(url, 0).ask("/Info", None, "models")
        slow = workers.submit(attempt, url, -1, "dawdle")
        time.sleep(0.1)
        beside = workers.submit(attempt, url, 2, "dawdle")
        assert slow.result() == "TIMEOUT"
        assert [attempt(url, 3, "dawdle"), beside.result()] == [3, 2]

        monkeypatch.setattr("mfhpc.simulators.umbridge.timing._PATIENCE", 1)
        assert attempt(url, -1, "hang") == "TIMEOUT"
        with pytest.raises(mfhpc.CampaignError, match="stuck in a run that timed out"):
            attempt(url, 4, "hang")


def test_a_server_with_threads_to_spare_times_out_each_run_that_hangs(monkeypatch):
    monkeypatch.setenv("MODEL_THREADS", "8")
    monkeypatch.setattr("mfhpc.simulators.umbridge.timing._LEAST_PATIENCE_SECONDS", 0)
    monkeypatch.setattr("mfhpc.simulators.umbridge.timing._PATIENCE", 1)
    with serving() as url:
        Client(url, 0).ask("/Info", None, "models")
        ends = [attempt(url, a, "hang") for a in (-1, 2, -3, -4, 5)]
    assert ends == ["TIMEOUT", 2, "TIMEOUT", "TIMEOUT", 5]


def test_another_process_is_in_line_until_it_dies(nowhere):
    script = f"""
        from mfhpc.simulators.umbridge.line import next_in_line
        with next_in_line({nowhere!r}) as ticket:
            print(flush=True)
        input()
        """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as worker:
        worker.stdout.readline()
        with next_in_line(nowhere) as ticket:
            assert len(ticket.ahead()) == 1
        worker.kill()
    assert not ticket.ahead()
    ticket.release()


def test_a_server_that_dies_blames_no_sample_and_may_move(url, tmp_path):
    with serving() as doomed, pytest.raises(mfhpc.CampaignError, match="does not answer"):
        mfhpc.run(study(doomed, config={"Trouble": "die"}), tmp_path / "died")
    assert not mfhpc.open(tmp_path / "died").evaluations["hf"]["status"].any()

    with serving() as gone:
        mfhpc.run(study(gone, budget=10), tmp_path / "moved")
    assert answer(mfhpc.run(study(url), tmp_path / "moved"))["calls"] == {"hf": 20}


def test_a_run_that_kills_a_server_which_restarts_is_sent_again(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        processes = [start(listener)]

        def restart():
            processes[0].wait()
            processes.append(start(listener))

        watcher = threading.Thread(target=restart)
        watcher.start()
        try:
            with pytest.raises(SimulationError, match="dropped the run") as raised:
                simulate(tmp_path, X, umbridge=address(listener), config={"Trouble": "die"})
        finally:
            processes[0].kill()
            watcher.join()
            processes[1].kill()
            processes[1].wait()
    assert raised.value.status == Status.KILLED


@pytest.mark.parametrize("refusals", [2, 3])
def test_a_busy_server_is_asked_again_but_not_for_ever(refusals):
    statuses = [503] * refusals + [200]

    class Busy(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(statuses.pop(0))
            self.end_headers()
            self.wfile.write(b'{"output": [[7]]}')

    with http.server.HTTPServer(("127.0.0.1", 0), Busy) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        client = Client(address(server.socket), reconnects=2)
        try:
            if refusals == 2:
                assert client.evaluate({}, None) == [[7]]
            else:
                with pytest.raises(mfhpc.CampaignError, match="status 503"):
                    client.evaluate({}, None)
                assert statuses == [200]
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("keys", "size", "told"),
    [
        ('umbridge = "URL", name = "plain"', 3, "Did you mean 'plane'? Choose from: plane, other."),
        ('umbridge = "URL"', 3, "needs the model's `name`"),
        ('umbridge = "URL", name = "plane"', 4, "takes 3 numbers"),
        ('umbridge = "URL", name = "plane", output.vector = 1', 3, "vectors of sizes [1, 2]"),
        ('umbridge = "URL/wrong"', 3, "answered 404"),
        ('umbridge = "NOWHERE"', 3, "does not answer"),
        ('umbridge = "127.0.0.1:4242"', 3, "must be an address like"),
    ],
)
def test_check_says_what_does_not_fit(url, nowhere, tmp_path, capsys, keys, size, told):
    file = write(
        tmp_path / "study.toml",
        f"""
        inputs.x = {{ distribution = "normal", mean = 0, std = 1, size = {size} }}
        models.hf = {{ {keys.replace("URL", url).replace("NOWHERE", nowhere)} }}
        method.name = "mc"
        budget.total = 100
        """,
    )
    status, _, err = cli(capsys, "check", file)
    assert status == 2
    assert told in err
