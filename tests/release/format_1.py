"""How format-1.tar.xz was made. It stands for what users have stored: never make it again.

It holds a study and a campaign for each of three methods. Each was paused a third of the way,
resumed, and killed half way, so it has rows both in Zarr and in the journal.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ARCHIVE = Path(__file__).with_name("format-1.tar.xz")
BUDGETS = {"mc": 300, "cvis": 200, "auto": 150}
MODELS = """
import os, signal

calls = 0


def high(x):
    global calls
    calls += 1
    if str(calls) == os.environ.get("END_AT"):
        os.kill(os.getpid(), getattr(signal, os.environ["END_BY"]))
    return x[0] - x[1]


def low(x):
    return x[:, 0] - 0.95 * x[:, 1]
"""
STUDY = """
seed = 1
inputs.load = {{ distribution = "normal", mean = 5, std = 0.8 }}
inputs.strength = {{ distribution = "normal", mean = 7, std = 0.6 }}
models.hf = {{ python = "models.py:high", fails_above = 0, cost = 1 }}
models.lf = {{ python = "models.py:low", fails_above = 0, cost = 0.05, vectorized = true }}
method.name = "{method}"
budget.total = {budget}
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "models.py").write_text(MODELS)
        for method, budget in BUDGETS.items():
            (folder / f"{method}.toml").write_text(STUDY.format(method=method, budget=budget))
            command = [
                sys.executable,
                "-m",
                "mfhpc",
                "run",
                f"{method}.toml",
                "--backend",
                "serial",
            ]
            for calls, how in ((budget // 4, "SIGTERM"), (budget // 6, "SIGKILL")):
                ending = {"END_AT": str(calls), "END_BY": how}
                subprocess.run(command, cwd=folder, env=os.environ | ending)
            shutil.rmtree(folder / f"{method}-campaign" / "lock")  # it names this machine
        shutil.make_archive(str(ARCHIVE).removesuffix(".tar.xz"), "xztar", folder)
