"""Brings faults on a campaign at random, and counts what they cost.

    python -m benchmarks.soak [--backend local|mpi|slurm] [--faults 100]

The solver logs each start and end. A result is lost if a sample is run again after the store
has held it. Solver time is repeated when a sample starts more than once.
"""

import argparse
import contextlib
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil

import mfhpc
from mfhpc.errors import StudyError
from mfhpc.store.store import Snapshot

SOLVER = """#!/bin/sh
read -r _ _ _ worker _ < /proc/$PPID/stat  # the parent of its watchdog
[ -e "$1/outage" ] && { echo "no licence" >&2; exit 1; }
[ -e "$1/bad-$worker" ] && { echo "libsolver.so: no such file" >&2; exit 127; }
case $PWD in *@control.*) kind=control- ;; esac
echo "${kind}start $2 $3" >> "$1/calls.log"
sleep "$SOAK_SECONDS"
awk -v a="$2" -v b="$3" 'BEGIN { printf "%.17g\\n", 2.6 - a - b / 2 + 0.1 * b * b }'
echo "${kind}end $2 $3" >> "$1/calls.log"
"""
STUDY = """
seed = 1
inputs.a = { distribution = "normal", mean = 0, std = 1 }
inputs.b = { distribution = "normal", mean = 0, std = 1 }
models.hf = { command = ["./solver", "{{study_dir}}", "{{a}}", "{{b}}"], cost = 1, timeout = 20 }
models.lf = { python = "cheap.py:g", vectorized = true, cost = 0.01 }
method.name = "cvis"
budget.total = TOTAL
"""
Point = tuple[float, ...]
FAULTS = {  # with their shares
    "killed worker": 0.25,
    "killed coordinator": 0.15,
    "frozen worker": 0.1,
    "bad worker": 0.2,
    "outage": 0.15,
    "suspension": 0.15,
}
LASTS = (0.5, 4.0)  # seconds, for a fault that passes


class Soak:
    def __init__(self, folder: Path, arguments: argparse.Namespace) -> None:
        self.folder, self.arguments = folder, arguments
        self.study, self.log = folder / "study.toml", folder / "calls.log"
        (folder / "solver").write_text(SOLVER)
        (folder / "solver").chmod(0o755)
        (folder / "cheap.py").write_text("def g(x):\n    return 2.4 - x[:, 0] - x[:, 1] / 2\n")
        self.study.write_text(STUDY.replace("TOTAL", str(20 * arguments.faults)))
        self.faults: Counter[str] = Counter()
        self.safe: dict[Point, int] = {}  # for each stored sample, its starts when first seen

    def calls(self, kind: str) -> Counter[Point]:
        lines = [line.split() for line in self.log.read_text().split("\n")[:-1]]
        return Counter(tuple(map(float, line[1:])) for line in lines if line[0] == kind)

    def start(self) -> subprocess.Popen[bytes]:
        backend, workers = self.arguments.backend, self.arguments.workers
        launcher = ["mpiexec", "-n", str(workers + 1)] if backend == "mpi" else []
        command = [*launcher, sys.executable, "-m", "mfhpc", "run", str(self.study), "--json"]
        command += ["--backend", backend, "--workers", str(workers)]
        with (self.folder / "run.log").open("ab") as log:
            return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log)

    def victim(self, role: str, rng: random.Random) -> psutil.Process | None:
        """The coordinator, or a worker whose solver is running."""
        if role == "killed coordinator":
            lock = max((self.folder / "campaign" / "lock").glob("[0-9]*"))
            return psutil.Process(json.loads(lock.read_text())["pid"])
        workers = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if process.cmdline()[1:2] == [str(self.folder / "solver")]:
                    watchdog = process.parent()
                    worker = watchdog.parent()
                    if (
                        "mfhpc.simulators.python.child" in worker.cmdline() and role != "bad worker"
                    ):  # a rank's stand-in
                        worker = worker.parent()
                    if "watchdog" in watchdog.cmdline()[-1] and "mfhpc" in " ".join(
                        worker.cmdline()
                    ):
                        workers.append(worker)
        return rng.choice(workers) if workers else None

    def note_stored(self) -> None:
        with contextlib.suppress(StudyError):
            points = Snapshot(self.folder / "campaign").column("hf", "x").tolist()
            starts = self.calls("start")
            for point in map(tuple, points):
                self.safe.setdefault(point, starts[point])

    def bring(
        self, fault: str, victim: psutil.Process, main: subprocess.Popen, seconds: float
    ) -> None:
        if fault.startswith("killed"):
            victim.kill()
        elif fault in ("bad worker", "outage"):
            flag = self.folder / ("outage" if fault == "outage" else f"bad-{victim.pid}")
            flag.touch()
            time.sleep(seconds)
            flag.unlink()
        else:
            everything = [psutil.Process(main.pid), *psutil.Process(main.pid).children(True)]
            everything += [victim, *victim.children(True)]  # under Slurm, it is not our child
            stopped = [victim] if fault == "frozen worker" else everything
            for action in ("suspend", "resume"):
                for process in stopped:
                    with contextlib.suppress(psutil.Error):
                        getattr(process, action)()
                time.sleep(seconds * (1 + (fault == "frozen worker")) * (action == "suspend"))

    def run(self) -> dict:
        rng, process = random.Random(self.arguments.seed), self.start()
        while self.faults.total() < self.arguments.faults and process.poll() is None:
            goal = self.calls("start").total() + rng.randint(1, 12)
            while self.calls("start").total() < goal and process.poll() is None:
                time.sleep(0.02)
            self.note_stored()
            time.sleep(rng.uniform(0, self.arguments.seconds))
            (fault,) = rng.choices(list(FAULTS), list(FAULTS.values()))
            with contextlib.suppress(psutil.Error, ValueError):
                if victim := self.victim(fault, rng):
                    self.bring(fault, victim, process, rng.uniform(*LASTS))
                    self.faults[fault] += 1
                    fatal = fault == "killed worker" and self.arguments.backend == "mpi"
                    if fault == "killed coordinator" or fatal:
                        process.communicate()
                        process = self.start()
        out, _ = process.communicate()
        if process.returncode:
            sys.exit((self.folder / "run.log").read_text()[-3000:])
        return json.loads(out)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--backend", choices=["local", "mpi", "slurm"], default="local")
    parser.add_argument("--faults", "--kills", type=int, default=100)
    parser.add_argument("--workers", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=0.5, help="of one solver run")
    parser.add_argument("--seed", type=int, default=1, help="of the faults")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="mfhpc-soak-") as name:
        soak = Soak(Path(name).resolve(), arguments)
        os.environ["SOAK_SECONDS"] = "0"
        expected = mfhpc.run(soak.study)
        soak.log.write_text("")
        os.environ["SOAK_SECONDS"], began = str(arguments.seconds), time.monotonic()
        result = soak.run()
        starts, ends, controls = map(soak.calls, ("start", "end", "control-start"))
    lost = sum(starts[point] > before for point, before in soak.safe.items())
    apart = {"lost": None, "set_aside": None}
    matched = result | apart == expected.to_dict() | apart
    print(f"backend          {arguments.backend}, {arguments.workers} workers")
    print("faults          ", ", ".join(f"{role} {n}" for role, n in soak.faults.items()))
    print(f"solver runs      {result['calls']['hf']}")
    print(f"results lost     {lost} of the {len(soak.safe)} stored before a fault")
    print(f"samples blamed   {result['errors']['hf']}")
    again = starts.total() - len(starts) + controls.total()
    print(f"runs repeated    {again} ({again / len(starts):.1%}), {controls.total()} as controls")
    print(f"  that had ended {ends.total() - len(ends)}")
    print(f"answer matched   {'yes' if matched else 'NO'}")
    print(f"time             {time.monotonic() - began:.0f} s")
    return int(lost > 0 or not matched or soak.faults.total() < arguments.faults)


if __name__ == "__main__":
    sys.exit(main())
