"""How format-1-methods.tar.xz was made, with the release that wrote store format 1.

It stands for what users have stored: never make it again. For each study it holds a campaign that
was paused, one that was killed, and the answer that release gave when left alone. The methods in
FINISHED have a finished campaign too.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.release.format_1 import MODELS, STUDY

ARCHIVE = Path(__file__).with_name("format-1-methods.tar.xz")
BUDGET = 300
METHODS = """auto bayes cross-entropy cvis e-acv kde-ais l-bf-is mc mf-bayes mf-log-bayes mfacvis
    mfcvis mfis mfmc regression-fusion subset telescoping weighted-fusion"""
# Each study's method and further keys. The last two take other steps than their method's default.
STUDIES = {name: (name, "") for name in METHODS.split()} | {
    "mfis-logistic": ("mfis", 'method.density = "logistic"'),
    "telescoping-selective": ("telescoping", "method.selective = true"),
}
FINISHED = ("auto", "kde-ais", "cvis")
ENDINGS = {"paused": "SIGTERM", "killed": "SIGKILL"}


def run(folder, name, out, **environment):
    command = [sys.executable, "-m", "mfhpc", "run", f"{name}.toml", "--backend", "serial"]
    options = {"cwd": folder, "env": os.environ | environment, "capture_output": True}
    done = subprocess.run([*command, "--out", out, "--json"], **options)
    shutil.rmtree(folder / out / "lock")  # it names the machine
    return done.stdout


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        folder, answers = Path(temporary), {}
        (folder / "models.py").write_text(MODELS)
        for name, (method, keys) in STUDIES.items():
            (folder / f"{name}.toml").write_text(STUDY.format(method=method, budget=BUDGET) + keys)
            answers[name] = json.loads(run(folder, name, f"{name}-finished"))
            if name not in FINISHED:
                shutil.rmtree(folder / f"{name}-finished")
            for (state, signal), share in zip(ENDINGS.items(), (0.7, 0.45), strict=True):
                calls = int(share * answers[name]["calls"]["hf"])
                run(folder, name, f"{name}-{state}", END_AT=str(calls), END_BY=signal)
        (folder / "answers.json").write_text(json.dumps(answers))
        shutil.make_archive(str(ARCHIVE).removesuffix(".tar.xz"), "xztar", folder)
