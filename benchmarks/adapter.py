"""What the adapters cost: python -m benchmarks.adapter [time] [log] [files]

time   what mfhpc adds to one run of each solver
log    the memory of a campaign whose solver prints gigabytes
files  the files of a campaign of 100,000 runs
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import mfhpc
from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.messages import Task, run_name
from mfhpc.shipped import shipped
from mfhpc.simulators import Run
from mfhpc.simulators.process.folders import RunFolders

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}


def cases(scratch: Path) -> Iterator[tuple[str, mfhpc.Study, list[str] | None]]:
    """A study, and the solver's plain command where it is not the one that mfhpc gives."""
    kits = shipped("adapters")
    yield "command", mfhpc.load(kits / "command"), None
    (scratch / "driver.sh").write_text('awk \'NR == 2 { print $1 }\' "$1" > "$2"\n')
    driver = mfhpc.Model(dakota_driver=["sh", "driver.sh"], directory=scratch)
    yield "dakota_driver", mfhpc.Study({"a": NORMAL}, {"hf": driver}, "mc", 1), None
    yield "calculix", mfhpc.load(kits / "calculix-bracket"), None
    transient = {"Executioner/type": "Transient", "Executioner/end_time": 1}
    computed = {**transient, "Executioner/end_time": "${fparse 2 / 2}"}
    decks = {"steady": {}, "transient": transient, "with a computed end time": computed}
    for name, parameters in decks.items():
        keys = {"moose": "heat.i", "parameters": parameters, "output": {"postprocessor": "peak"}}
        model = mfhpc.Model(directory=kits / "moose-heat", **keys)
        plain = ["moose-opt", "-i", "heat.i", *(f"{k}={v}" for k, v in parameters.items())]
        yield f"moose, {name}", mfhpc.Study({"a": NORMAL}, {"hf": model}, "mc", 1), plain


def cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def added_time(scratch: Path, pairs: int) -> None:
    """The two ways take turns, so that a busy machine slows both alike."""
    print("| kind | solver alone | added wall time (95 % interval) | added CPU time |")
    print("| --- | --- | --- | --- |")
    for name, study, plain in cases(scratch):
        solver: Any = study.simulators["hf"]
        x = study.inputs.to_physical(np.zeros((1, study.inputs.dim)))
        by_hand = Run(x[0], folder=Path(tempfile.mkdtemp(dir=scratch)))
        solver.stage(by_hand)
        command = plain or solver.prepare(by_hand)
        folders = RunFolders(scratch / "runs")
        folders.open()
        evaluator, seconds = Evaluator(study.simulators, folders), np.empty((pairs, 2))
        environment = solver.launcher.environment(1, 1)
        alone, before = 0.0, cpu_seconds()
        for i in range(pairs):
            for way in (i % 2, 1 - i % 2):
                start, cpu = time.perf_counter(), cpu_seconds()
                if way:
                    outcome = evaluator.execute(Task(i, "hf", "timed", np.array([i]), x))
                    folders.acknowledge([run_name("hf", "timed", i)])
                    assert not outcome.errors, outcome.errors
                else:
                    with by_hand.stdout.open("wb") as log:
                        subprocess.run(
                            command, cwd=by_hand.folder, env=environment, stdout=log, check=True
                        )
                    alone += cpu_seconds() - cpu
                seconds[i, way] = time.perf_counter() - start
        evaluator.release()  # only now does the watchdog's time count, and that of its solvers
        added_cpu = 1000 * (cpu_seconds() - before - 2 * alone) / pairs
        added = 1000 * (seconds[:, 1] - seconds[:, 0])
        low, high = np.quantile(added, np.clip(0.5 + np.array([-1, 1]) / np.sqrt(pairs), 0, 1))
        print(
            f"| {name} | {1000 * np.median(seconds[:, 0]):.1f} ms "
            f"| {np.median(added):.1f} ms ({low:.1f} to {high:.1f}) | {added_cpu:.1f} ms |",
            flush=True,
        )


def watch(scratch: Path, script: str, runs: int, output: str = "{}") -> tuple[float, int, int]:
    """A serial campaign's peak memory in MB, the most files seen during it, and those it left."""
    out = scratch / "campaign"
    (scratch / "study.toml").write_text(
        f"""
        inputs.a = {{ distribution = "uniform", lower = -1, upper = 9 }}
        models.hf = {{ command = ["sh", "-c", '{script}'], output = {output}, cost = 1 }}
        method.name = "mc"
        budget.total = {runs}
        """
    )
    command = [sys.executable, "-m", "mfhpc", "run", scratch, "--out", out, "--backend", "serial"]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    memory = most = 0
    while process.poll() is None:
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            memory = int(line.split()[1]) if line.startswith("VmHWM") else memory
        most = max(most, count_files(out))
        time.sleep(0.5)
    assert process.returncode == 0
    assert mfhpc.open(out).evaluations["hf"]["g"].size == runs
    left = count_files(out)
    shutil.rmtree(out)
    return memory / 1024, max(most, left), left


def count_files(folder: Path) -> int:
    return sum(len(files) for _, _, files in os.walk(folder))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["time", "log", "files"])
    parser.add_argument("--pairs", type=int, default=100)
    parser.add_argument("--gigabytes", type=int, default=3)
    parser.add_argument("--runs", type=int, default=100_000)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"time", "log", "files"}:
        parser.error(f"there is no part {min(unknown)}")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if "time" in arguments.parts:
            added_time(scratch, arguments.pairs)
        for size in (0, arguments.gigabytes) if "log" in arguments.parts else ():
            script = f"echo u = 1; yes residual 1.0e-3 | head -c {size}G; sleep 1"
            memory, _, _ = watch(scratch, script, 1, "{ pattern = 'u = (.*)' }")
            print(f"A solver that prints {size} GB: peak memory {memory:.0f} MB", flush=True)
        for runs in (arguments.runs // 20, arguments.runs) if "files" in arguments.parts else ():
            _, most, left = watch(scratch, "case {{a}} in -*) echo nan;; *) echo 1;; esac", runs)
            print(
                f"{runs:,} runs, a tenth errors: {left} files left, at most {most} seen", flush=True
            )


if __name__ == "__main__":
    main()
