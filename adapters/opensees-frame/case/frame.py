"""A steel frame of two storeys and one bay under a ground motion, in N, m, kg and s.

Writes drift.out, with the time and the drift ratio of each storey.
"""

import math
import tomllib
from pathlib import Path

import openseespy.opensees as ops

STOREYS, HEIGHT, SPAN = 2, 3.5, 6.0
MODULUS, AREA, INERTIA = 210e9, 5.4e-3, 8.4e-5  # of every member
HARDENING, DAMPING = 0.05, 0.03
STEP, STEPS = 0.02, 400


def ground_motion() -> list[float]:
    """Return a sweep from 3 Hz down to 0.6 Hz with a peak of 1. Put your own record here."""
    times = [i * STEP for i in range(STEPS + 1)]
    wave = [t**2 * math.exp(-t / 1.5) * math.sin(2 * math.pi * (3 - 0.15 * t) * t) for t in times]
    peak = max(map(abs, wave))
    return [value / peak for value in wave]


def build(yield_moment: float, floor_mass: float) -> None:
    """Build the frame. Floor f has the nodes 10 f + 1 on the left and 10 f + 2 on the right."""
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    ops.uniaxialMaterial("Elastic", 1, MODULUS * AREA)
    ops.uniaxialMaterial("Steel01", 2, yield_moment, MODULUS * INERTIA, HARDENING)
    ops.section("Aggregator", 1, 1, "P", 2, "Mz")
    ops.beamIntegration("Lobatto", 1, 1, 5)
    ops.geomTransf("Linear", 1)
    members = []
    for floor in range(STOREYS + 1):
        left, right = 10 * floor + 1, 10 * floor + 2
        for node, x in ((left, 0.0), (right, SPAN)):
            ops.node(node, x, floor * HEIGHT, "-mass", floor_mass / 2, 0.0, 0.0)
        if floor:
            members += [(left - 10, left), (right - 10, right), (left, right)]
    ops.fixY(0.0, 1, 1, 1)
    for tag, ends in enumerate(members, 1):
        ops.element("forceBeamColumn", tag, *ends, 1, 1, "-iter", 50, 1e-12)
    first_mode = math.sqrt(ops.eigen(1)[0])
    ops.rayleigh(2 * DAMPING * first_mode, 0.0, 0.0, 0.0)


def shake(peak_acceleration: float) -> list[list[float]]:
    """Return the time and the drifts at each step, as far as the analysis converges."""
    ops.timeSeries("Path", 1, "-dt", STEP, "-values", *ground_motion())
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1, "-fact", peak_acceleration)
    ops.constraints("Plain")
    ops.numberer("RCM")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-10, 50)
    ops.algorithm("KrylovNewton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    rows: list[list[float]] = []
    while len(rows) < STEPS and ops.analyze(1, STEP) == 0:
        sway = [ops.nodeDisp(10 * floor + 1, 1) for floor in range(STOREYS + 1)]
        rows.append([ops.getTime(), *((sway[i + 1] - sway[i]) / HEIGHT for i in range(STOREYS))])
    return rows


if __name__ == "__main__":
    given = tomllib.loads(Path("case/parameters.toml").read_text())
    build(given["yield_moment"], given["floor_mass"])
    history = shake(given["peak_acceleration"])
    Path("drift.out").write_text("".join(" ".join(map(repr, row)) + "\n" for row in history))
    print(f"reached step {len(history)} of {STEPS}")
