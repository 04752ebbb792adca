"""What the trial job runs: `python -m mfhpc.campaign.site.probe FOLDER`.

Each check goes through the code that a campaign would use.
"""

import argparse
import importlib.util
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import mfhpc
from mfhpc.backends import choice
from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.profile import Profile, load_profile
from mfhpc.backends.slurm import commands, refusals, script
from mfhpc.campaign.site import findings
from mfhpc.campaign.site.findings import Finding, Verdict
from mfhpc.errors import CampaignError, StudyError
from mfhpc.simulators import Run, Solver
from mfhpc.simulators.process import claims
from mfhpc.simulators.process.folders import RunFolders
from mfhpc.simulators.process.launcher import cores_by_node, find_scratch
from mfhpc.study.model import Model

_PATIENCE_SECONDS = 90.0  # for each check
_POLL_SECONDS = 0.1
_WORLD_SIZE = "from mpi4py import MPI; print(MPI.COMM_WORLD.size)"
_DEVICE_COUNT = (
    "from mfhpc.simulators.process import claims; print(len(claims.this_node().devices))"
)


class Probe:
    """Makes the checks of a site, from inside the trial job."""

    def __init__(self, folder: Path, profile: Profile, wants_gpus: bool) -> None:
        self._folder, self._wants_gpus = folder, wants_gpus
        self._backend = choice.check_name(profile.backend or "slurm")
        patience = min(profile.start_timeout, _PATIENCE_SECONDS)
        self._profile = profile.model_copy(update={"scheduler": None, "start_timeout": patience})
        self._runs = RunFolders(folder / "runs")

    def run(self) -> None:
        self._runs.open()
        checks = (self._shared, self._environment, self._launcher, self._gpus, self._submitting)
        found = []
        for topic, check in zip(findings.TOPICS, (*checks, self._workers), strict=True):
            try:
                found.append(Finding(topic, *check()))
            except (CampaignError, StudyError, OSError) as error:
                needless = topic == "workers" and self._backend not in ("slurm", "dask")
                found.append(Finding(topic, "note" if needless else "FAILED", str(error)))
            findings.write(self._folder, found)  # each at once, in case the next one hangs

    def _shared(self) -> tuple[Verdict, str]:
        """Report that the folder is shared, which is true if the report reaches the submitter."""
        return "ok", f"{os.uname().nodename} reads and writes {self._folder.parent}."

    def _environment(self) -> tuple[Verdict, str]:
        """Report the interpreter, and check the scratch folder."""
        text, scratch = f"{sys.executable} runs mfhpc {mfhpc.__version__}.", self._profile.scratch
        if not scratch:
            return "ok", text
        if found := find_scratch(scratch):
            return "ok", f"{text} Scratch is {found}."
        return "note", f"{text} Scratch is {scratch}, which is not set there, and is ignored."

    def _solve(self, name: str, code: str, **keys: Any) -> float:
        """Run Python code as a solver, through the site's launcher, and return what it prints."""
        model = Model(command=[sys.executable, "-c", code], timeout=_PATIENCE_SECONDS, **keys)
        solver = model.simulator({"x": None})
        launcher = choice.choose("serial", self._folder, None, None, self._profile).launcher
        assert isinstance(solver, Solver) and launcher
        solver.launcher = launcher
        receipt = self._runs.run(solver, Run(np.zeros(1), name))
        if receipt.error:
            raise CampaignError("\n".join(receipt.error[:2]))
        return receipt.values[0]

    def _launcher(self) -> tuple[Verdict, str]:
        """Check that the launcher starts two ranks as one MPI world."""
        name = (self._profile.launcher or ["srun"])[0]
        if importlib.util.find_spec("mpi4py") is None:
            self._solve("launcher", "print(1)", ranks=2)
            verdict: Verdict = "FAILED" if self._backend == "mpi" else "note"
            return verdict, f"{name} starts programs, but without mpi4py MPI could not be tried."
        if self._solve("launcher", _WORLD_SIZE, ranks=2) == 2:
            return "ok", f"{name} starts two ranks of mpi4py's MPI as one world."
        return "FAILED", f"{name} starts two separate worlds. Set `mpi` or `launcher`."

    def _gpus(self) -> tuple[Verdict, str]:
        """Check that a run which asks for one GPU sees exactly one."""
        devices = claims.this_node().devices
        if not devices and not self._wants_gpus:
            return "note", "The job has none. To try them, name a study with `gpus`."
        if not devices:
            return "FAILED", "The job asked for GPUs, but CUDA_VISIBLE_DEVICES names none."
        seen = self._solve("gpus", _DEVICE_COUNT, gpus=1)
        text = f"The job has {len(devices)} on this node, and a run with `gpus = 1` sees {seen:g}."
        return "ok" if seen == 1 else "FAILED", text

    def _submitting(self) -> tuple[Verdict, str]:
        """Check that sbatch would take a job from this node."""
        request = self._profile.job.over(self._profile.slurm)
        try:
            commands.rehearse(script.directives(request, {"ntasks": 1}))
        except commands.SlurmError as error:
            if self._backend == "slurm":
                return "FAILED", f"{error}\nSo {refusals.ONE_JOB}"
            return "note", f"{error}\nSo a job goes on past its time limit only if it may requeue."
        return "ok", "sbatch would take a job from here."

    def _workers(self) -> tuple[Verdict, str]:
        """Check that a Dask worker on each node reaches the coordinator."""
        nodes, deadline = len(cores_by_node()), time.monotonic() + _PATIENCE_SECONDS
        backend = choice.choose("dask", self._folder, nodes, None, self._profile)
        simulators = {"hf": Model(sum).simulator({"x": None})}
        try:
            backend.start(Evaluator(simulators, self._runs), lambda event: None)
            while (workers := backend.capacity("hf").workers) < nodes:
                backend.maintain({})
                if workers and time.monotonic() > deadline:
                    raise CampaignError(
                        f"Only {workers} of {nodes} nodes reach the coordinator. Set `interface`."
                    )
                time.sleep(_POLL_SECONDS)
        finally:
            backend.close()
        where = (
            f"Workers on {nodes} nodes reach" if nodes > 1 else "A worker on its own node reaches"
        )
        return "ok", f"{where} the coordinator."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--profile")
    parser.add_argument("--gpus", action="store_true", help="the job has asked for some")
    arguments = parser.parse_args()
    Probe(arguments.folder, load_profile(arguments.profile), arguments.gpus).run()


if __name__ == "__main__":
    main()
