"""The study that is soaked, and the log in which its solver tells of each start and end."""

import contextlib
import os
from collections import Counter, defaultdict
from pathlib import Path

import psutil

from mfhpc.errors import StudyError
from mfhpc.store.store import Snapshot

SOLVER = """#!/bin/sh
read -r _ _ _ worker _ < /proc/$PPID/stat  # the parent of its watchdog
[ -e "$1/outage" ] && { echo "no licence" >&2; exit 1; }
[ -e "$1/bad-${SLURMD_NODENAME:-$worker}" ] && { echo "libsolver.so: no such file" >&2; exit 127; }
case $PWD in *@control.*) kind=control- ;; esac
echo "${kind}start $2 $3 $$" >> "$1/calls.log"
sleep "$SOAK_SECONDS"
awk -v a="$2" -v b="$3" 'BEGIN { printf "%.17g\\n", 2.6 - a - b / 2 + 0.1 * b * b }'
echo "${kind}end $2 $3 $$" >> "$1/calls.log"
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
_MARK = "SOAK_FOLDER"  # in the environment of all that the campaign starts

Point = tuple[float, ...]


class Case:
    def __init__(self, folder: Path, budget: int) -> None:
        self.folder, self.study, self.campaign = folder, folder / "study.toml", folder / "campaign"
        (folder / "solver").write_text(SOLVER)
        (folder / "solver").chmod(0o755)
        (folder / "cheap.py").write_text("def g(x):\n    return 2.4 - x[:, 0] - x[:, 1] / 2\n")
        self.study.write_text(STUDY.replace("TOTAL", str(budget)))
        self.stored: dict[Point, int] = {}  # for each stored sample, its starts when first seen
        self._log, self._bytes_read = folder / "calls.log", 0
        self._calls: defaultdict[str, Counter[Point]] = defaultdict(Counter)
        self._unended: set[int] = set()  # solvers' process ids

    def begin(self, seconds: float) -> dict[str, str]:
        """Empty the log. Returns the environment in which a solver takes so long."""
        self._log.write_text("")
        return {**os.environ, "SOAK_SECONDS": str(seconds), _MARK: str(self.folder)}

    def calls(self, kind: str) -> Counter[Point]:
        self._read_log()
        return self._calls[kind]

    def _read_log(self) -> None:
        with self._log.open("rb") as log:
            log.seek(self._bytes_read)
            lines = log.read().decode().split("\n")[:-1]
        for line in lines:
            self._bytes_read += len(line) + 1
            kind, a, b, pid = line.split()
            self._calls[kind][float(a), float(b)] += 1
            (self._unended.add if kind.endswith("start") else self._unended.discard)(int(pid))

    def own(self, pid: int) -> psutil.Process | None:
        """That process, only if it is this campaign's."""
        with contextlib.suppress(psutil.Error):
            if (process := psutil.Process(pid)).environ().get(_MARK) == str(self.folder):
                return process
        return None

    def busy_workers(self) -> list[psutil.Process]:
        """The parents of the running solvers' watchdogs. An orphan has none."""
        self._read_log()
        workers = []
        for solver in filter(None, map(self.own, sorted(self._unended))):
            with contextlib.suppress(psutil.Error):
                workers.append(self.own(psutil.Process(solver.ppid()).ppid()))
        return [worker for worker in workers if worker]

    def note_stored(self) -> None:
        with contextlib.suppress(StudyError):
            points = Snapshot(self.campaign).column("hf", "x").tolist()
            starts = self.calls("start")
            for point in map(tuple, points):
                self.stored.setdefault(point, starts[point])

    def lost(self) -> int:
        """Samples that ran again after the store had held them."""
        starts = self.calls("start")
        return sum(starts[point] > before for point, before in self.stored.items())
