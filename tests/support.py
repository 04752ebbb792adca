"""What several test modules share."""

import contextlib
import json
import os
import subprocess
import sys
import textwrap
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

import mfhpc
from mfhpc.backends.base import Backend
from mfhpc.backends.messages import Capacity, Lost
from mfhpc.campaign.requests import Requests
from mfhpc.campaign.runtime.pause import PauseControl
from mfhpc.campaign.runtime.session import Session
from mfhpc.cli.main import main

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
MFHPC = [sys.executable, "-m", "mfhpc"]


def vectorised(function, cost=1, **keys):
    return mfhpc.Model(function, cost=cost, vectorized=True, **keys)


def study_of(hf, lf=None, method="mc", budget=100, dim=2, seed=1):
    models = {"hf": hf} if lf is None else {"hf": hf, "lf": lf}
    return mfhpc.Study({"x": {**NORMAL, "size": dim}}, models, method, budget, seed)


def write(path, text, executable=False):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text).lstrip("\n"))
    if executable:
        path.chmod(0o755)
    return path


def cli(capsys, *arguments):
    """The command line in this process: (exit status, standard output, standard error)."""
    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def answer(result):
    """All that must not depend on how a campaign was run."""
    fields = result if isinstance(result, dict) else result.to_dict()
    return {
        key: value for key, value in fields.items() if key not in ("lost", "set_aside", "progress")
    }


def processes_under(folder):
    """Live processes that work in `folder` or name it: solvers, workers and coordinators."""
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if str(folder) in " ".join([process.cwd(), *process.cmdline()]):
                found.append(process)
    return [process for process in found if process.pid != os.getpid()]


class Unruly(Backend):
    """Finishes tasks in a random order, cuts batches at random, and loses some tasks."""

    def __init__(self, seed, losses=0.0, pause_after=None, slow_where=None):
        self.rng, self.control = np.random.default_rng(seed), PauseControl()
        self.batch_seconds = 10 ** self.rng.uniform(-4, -1)
        self.room = Capacity(int(self.rng.integers(2, 40)))
        self.losses, self.pause_after, self.slow_where = losses, pause_after, slow_where
        self.tasks, self.ran, self.unlucky = [], Counter(), set()

    def capacity(self, model):
        return self.room

    def submit(self, task):
        self.tasks.append(task)

    def idle(self):
        """Finish one task whenever the coordinator has nothing else to do."""
        if not self.tasks:
            return
        quick = [
            i for i, t in enumerate(self.tasks) if not self.slow_where or not self.slow_where(t)
        ]
        task = self.tasks.pop(self.rng.choice(quick or len(self.tasks)))
        samples = {(task.model, task.step, int(sample)) for sample in task.samples}
        if self.rng.random() < self.losses and not samples & self.unlucky:
            self.unlucky |= samples
            self.post(Lost(task.id))
            return
        outcome = self.evaluator.execute(task)
        self.ran.update((task.model, task.step, s) for s in task.samples[: len(outcome.seconds)])
        self.post(outcome)
        if (
            self.pause_after is not None
            and sum(m == "hf" for m, *_ in self.ran) >= self.pause_after
        ):
            self.control.pause("the test says so")

    def run(self, study, folder, stored=True, **requests):
        return Session(
            study, folder, self, self.control, stored, requests=Requests(**requests)
        ).run()


class Campaign:
    """A CVIS study on disk whose HF model is a real program that logs each start and end."""

    def __init__(self, folder, seconds=0.02, budget=110, model_keys="", method='name = "cvis"'):
        self.folder, self.out = Path(folder), Path(folder) / "campaign"
        self.log, self.gate = self.folder / "calls.log", self.folder / "gate"
        write(
            self.folder / "solver",
            f"""
            #!/bin/sh
            here=$(dirname "$0")
            echo "start $1 $2 $$" >> "$here/calls.log"
            sleep {seconds}
            while [ -e "$here/gate" ]; do sleep 0.05; done
            awk -v a="$1" -v b="$2" 'BEGIN {{ printf "%.17g\\n", 2.6 - a - b / 2 + 0.1 * b * b }}'
            echo "end $1 $2 $$" >> "$here/calls.log"
            """,
            executable=True,
        )
        write(self.folder / "cheap.py", "def g(x):\n    return 2.4 - x[:, 0] - x[:, 1] / 2\n")
        self.study = write(
            self.folder / "study.toml",
            f"""
            seed = 3
            [inputs]
            a = {{ distribution = "normal", mean = 0, std = 1 }}
            b = {{ distribution = "normal", mean = 0, std = 1 }}
            [models.hf]
            command = ["{{{{study_dir}}}}/solver", "{{{{a}}}}", "{{{{b}}}}"]
            cost = 1
            {model_keys}
            [models.lf]
            python = "cheap.py:g"
            vectorized = true
            cost = 0.01
            [method]
            {method}
            [budget]
            total = {budget}
            """,
        )

    def calls(self, kind="start"):
        """How often each point was started, or ended."""
        lines = self.log.read_text().splitlines() if self.log.exists() else []
        return Counter(tuple(line.split()[1:3]) for line in lines if line.startswith(kind))

    def repeats(self, kind="start"):
        return self.calls(kind).total() - len(self.calls(kind))

    def start(self, *options, prefix=(), **keywords):
        command = [*prefix, *MFHPC, "run", str(self.study), "--out", str(self.out), "--json"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([*command, *options], **pipes, start_new_session=True, **keywords)

    def wait_for_starts(self, more, process):
        goal = self.calls().total() + more
        wait_until(lambda: self.calls().total() >= goal or process.poll() is not None)
        assert process.poll() is None, process.communicate()[1]

    def finish(self, *options, **keywords):
        return result_of(self.start(*options, **keywords), 0)


def result_of(process, status):
    out, err = process.communicate(timeout=200)
    assert process.returncode == status, err
    return json.loads(out)
