"""Runs a model at chosen points, without the cost of a campaign."""

import shutil

import numpy as np
import pytest

import mfhpc
from mfhpc.simulators import Run, SimulationError, Solver, Status
from mfhpc.simulators.process.execution import release_watchdogs
from mfhpc.simulators.process.folders import RunFolders


def needs(program, remedy):
    return pytest.mark.skipif(not shutil.which(program), reason=f"no {program}: {remedy}")


needs_moose = needs("moose-opt", "run tools/get-moose DIR and put DIR on the PATH")
needs_calculix = needs("ccx", "install calculix-ccx")


def simulate(directory, x, **keys):
    """The outputs at x, a dict of inputs. Raises `SimulationError` as a campaign records it."""
    sizes = {name: len(value) if np.ndim(value) else None for name, value in x.items()}
    simulator = mfhpc.Model(directory=directory, **keys).simulator(sizes)
    run = Run(np.hstack([*x.values()]).astype(float))
    if not isinstance(simulator, Solver):
        return simulator.simulate(run)
    folders = RunFolders(directory / "runs")
    folders.open()
    try:
        receipt = folders.run(simulator, run)
    finally:
        release_watchdogs()
        folders.clear()
    if receipt.error:
        raise SimulationError(*receipt.error[:2], Status(receipt.error[2]))
    return receipt.values


def listing(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
