"""Small decks, and quick ways to solve and read them."""

import subprocess

import numpy as np

import mfhpc
from mfhpc.simulators import Run
from mfhpc.simulators.calculix.results.job import Job
from mfhpc.simulators.calculix.results.output import CalculixOutput
from tests.support import write

# A unit cube in uniform tension or compression: the stress is four times the nodal force.
MESH = """
*NODE
1, 0, 0, 0
2, 1, 0, 0
3, 1, 1, 0
4, 0, 1, 0
5, 0, 0, 1
6, 1, 0, 1
7, 1, 1, 1
8, 0, 1, 1
*ELEMENT, TYPE=C3D8, ELSET=Cube
1, 1, 2, 3, 4, 5, 6, 7, 8
*NSET, NSET=Base
1, 2, 3, 4
*NSET, NSET=Top
5, 6, 7, 8
"""
MODEL = """
*BOUNDARY
Base, 3, 3
1, 1, 2
2, 2, 2
*MATERIAL, NAME=Soft
*ELASTIC
1000, 0.25
*SOLID SECTION, ELSET=Cube, MATERIAL=Soft
"""
STEP = """
*STEP
*STATIC
*CLOAD
Top, 3, {{force}}
*NODE PRINT, NSET=Top
U
*NODE PRINT, NSET=Base, TOTALS=YES
RF
*EL PRINT, ELSET=Cube
S
*END STEP
"""
LIFT = {"quantity": "displacements", "set": "top", "component": "z", "reduce": "max"}


# A cantilever of one element, ten times as long as it is wide.
COLUMN = (
    MESH.replace(", 1\n", ", 10\n").replace("C3D8", "C3D8I").replace("Top", "Tip")
    + """*BOUNDARY
Base, 1, 3
*MATERIAL, NAME=Steel
*ELASTIC
210000., 0.3
*DENSITY
7.8e-9
*SOLID SECTION, ELSET=Cube, MATERIAL=Steel
"""
)
DEFLECTION = 0.05575391  # of the column, for a force of 1 on each node of its tip
SWAY = {"quantity": "U", "set": "tip", "component": "x", "reduce": "max_abs"}
PRINT = "*NODE PRINT, NSET=Tip\nU\n"
FILE = "*NODE FILE\nU\n"


def step(procedure, *cards):
    return f"*STEP\n*{procedure}\n{''.join(cards)}*END STEP\n"


def push(force, direction=1):
    return f"*CLOAD, OP=NEW\nTip, {direction}, {force}\n"


def stage(folder, deck, x=None, **keys):
    """The solver, and a run with its files in place."""
    x = x or {}
    write(folder / "deck.inp", deck)
    keys.setdefault("output", {"quantity": "frequency", "reduce": "min"})
    model = mfhpc.Model(calculix="deck.inp", directory=folder, **keys)
    solver = model.simulator({name: len(v) if np.ndim(v) else None for name, v in x.items()})
    run = Run(np.hstack([[], *x.values()]), folder=folder / "run")
    run.folder.mkdir(exist_ok=True)
    solver.stage(run)
    solver.prepare(run)
    return solver, run


def solved(folder, deck, x=None, **keys):
    """Without the watchdog, whose start takes longer than these decks do."""
    _, run = stage(folder, deck, x, **keys)
    with run.stdout.open("w") as log:
        subprocess.run(["ccx", "-i", "job"], cwd=run.folder, stdout=log, check=True)
    assert "*ERROR" not in run.stdout.read_text()
    return run


def read(run, keys=SWAY, **changes):
    keys = {key: value for key, value in (keys | changes).items() if value is not None}
    return CalculixOutput.parse(keys).read(Job(run))


def pretend(folder, deck=None, **files):
    """A run that has left these files, given by their suffixes."""
    folder.mkdir(exist_ok=True)
    for suffix, content in {"inp": deck or step("STATIC", FILE), "dat": "", **files}.items():
        data = content if isinstance(content, bytes) else content.encode()
        (folder / f"job.{suffix}").write_bytes(data)
    return Run(np.empty(0), folder=folder)
