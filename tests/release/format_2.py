"""How format-2.tar.xz was made, with the release that wrote store format 2.

It stands for what users have stored: never make it again. It holds the campaigns in CAMPAIGNS,
their studies, and the answer that the release gave for each study when it was left alone.
"""

import json
import shutil
import tarfile
import tempfile
from pathlib import Path

from tests.release import format_1, format_1_methods
from tests.release.format_1_methods import ENDINGS, run

ARCHIVE = Path(__file__).with_name("format-2.tar.xz")
MODELS = """
import os, signal

import numpy as np

calls = 0


def count():
    global calls
    calls += 1
    if str(calls) == os.environ.get("END_AT"):
        os.kill(os.getpid(), getattr(signal, os.environ["END_BY"]))


def loaded(x):
    count()
    return x[2] * x[0] - x[1]


def overloaded(x):
    count()
    return x[0] - x[1] + 2 * x[2]


def both(x):
    count()
    return x[0], x[1]


def peak(x):
    count()
    return np.abs(x).max() - 3.8


def peak_lf(x):
    return np.abs(x).max(axis=1) - 3.7
"""
NORMALS = """
inputs.load = { distribution = "normal", mean = 5, std = 0.8 }
inputs.strength = { distribution = "normal", mean = 7, std = 0.6 }
"""
MANY = """
inputs.x = { distribution = "normal", mean = 0, std = 1, size = 121 }
models.hf = { python = "more.py:peak", fails_above = 0, cost = 1 }
"""
# Studies of `auto`, beside the one that all methods have.
AUTO = {
    "questions": f"""{NORMALS}inputs.factor = 1
models.hf = {{ python = "more.py:loaded", fails_above = 0, cost = 1 }}
questions = {{ limits = [0.5], sweep = {{ input = "factor", values = [0.9, 1.1] }} }}
budget.total = 80
""",
    "reuse": f"""reuse = ["mc-finished"]{NORMALS}
models.hf = {{ python = "models.py:high", fails_above = 0.5, cost = 1 }}
budget.total = 40
""",
    "discrete": f"""{NORMALS}
inputs.crane = {{ distribution = "discrete", values = [0, 1], probabilities = [0.995, 0.005] }}
models.hf = {{ python = "more.py:overloaded", fails_above = 0, cost = 1 }}
budget.total = 80
""",
    "all": f"""{NORMALS}budget.total = 60
[models.hf]
python = "more.py:both"
cost = 1
fails_when = "all"
outputs = {{ load = {{ fails_above = 5.8 }}, strength = {{ fails_below = 6.4 }} }}
""",
    "handover": f"{MANY}budget.total = 400\n",
    "chains": f"""{MANY}budget.total = 40
models.lf = {{ python = "more.py:peak_lf", fails_above = 0, cost = 0.025, vectorized = true }}
""",
}
BUDGET = 300
STUDIES = {
    name: format_1.STUDY.format(method=method, budget=BUDGET) + keys
    for name, (method, keys) in format_1_methods.STUDIES.items()
} | {name: f"seed = 1\n{text}" for name, text in AUTO.items()}
CAMPAIGNS = [
    *((name, "killed") for name in STUDIES if name != "chains"),
    *((name, "paused") for name in ("auto", "kde-ais", "questions", "reuse", "discrete", "chains")),
    *((name, "finished") for name in ("mc", "questions", "handover")),
]
SHARES = {"paused": 0.7, "killed": 0.55}  # of the runs of hf, after which a campaign was ended
UPGRADED = "auto-upgraded"  # begun in format 1, and killed again after this release took it over


def make(folder):
    answers = {}
    (folder / "models.py").write_text(format_1.MODELS)
    (folder / "more.py").write_text(MODELS)
    for name, text in STUDIES.items():
        (folder / f"{name}.toml").write_text(text)
        answers[name] = json.loads(run(folder, name, f"{name}-finished"))
        if (name, "finished") not in CAMPAIGNS:
            shutil.rmtree(folder / f"{name}-finished")
        for state, signal in ENDINGS.items():
            if (name, state) in CAMPAIGNS:
                calls = int(SHARES[state] * answers[name]["calls"]["hf"])
                run(folder, name, f"{name}-{state}", END_AT=str(calls), END_BY=signal)
    with tarfile.open(format_1_methods.ARCHIVE) as archive, tempfile.TemporaryDirectory() as old:
        archive.extractall(old, filter="data")
        shutil.move(Path(old, "auto-killed"), folder / UPGRADED)
    run(folder, "auto", UPGRADED, END_AT="40", END_BY="SIGKILL")
    (folder / "answers.json").write_text(json.dumps(answers))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        make(Path(temporary))
        shutil.make_archive(str(ARCHIVE).removesuffix(".tar.xz"), "xztar", temporary)
