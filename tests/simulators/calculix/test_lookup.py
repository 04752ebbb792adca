"""Results other than those of *NODE PRINT and *EL PRINT for solids."""

import numpy as np
import pytest

from mfhpc.simulators import SimulationError
from mfhpc.simulators.calculix.results import components
from tests.simulators.calculix.decks import (
    COLUMN,
    DEFLECTION,
    FILE,
    MESH,
    MODEL,
    push,
    read,
    solved,
    step,
)
from tests.simulators.trials import needs_calculix

LID = """*NODE, NSET=Lid
11, -1, -1, 10
12, 2, -1, 10
13, 2, 2, 10
14, -1, 2, 10
15, -1, -1, 11
16, 2, -1, 11
17, 2, 2, 11
18, -1, 2, 11
*ELEMENT, TYPE=C3D8I, ELSET=Cube
2, 11, 12, 13, 14, 15, 16, 17, 18
*BOUNDARY
Lid, 1, 2
*SURFACE, NAME=Slave
1, S2
*SURFACE, NAME=Master
2, S1
*SURFACE INTERACTION, NAME=Hard
*SURFACE BEHAVIOR, PRESSURE-OVERCLOSURE=LINEAR
1e6
*CONTACT PAIR, INTERACTION=Hard, TYPE=SURFACE TO SURFACE
Slave, Master
"""
PRESSURE = {"quantity": "contact stress", "set": "slave", "component": "press", "reduce": "max"}


def press(lid, *cards):
    return step("STATIC", f"*BOUNDARY\nLid, 3, 3, {lid}\n", *cards)


@needs_calculix
@pytest.mark.parametrize("ask", ["*CONTACT PRINT\nCSTR, CDIS\n", "*CONTACT FILE\nCSTR, CDIS\n"])
def test_contact_pressure_is_zero_once_the_gap_opens(tmp_path, ask):
    run = solved(tmp_path, COLUMN + LID + press(-0.001, ask) + press(0.001))
    assert read(run, PRESSURE, step=1) == pytest.approx(21.95013, rel=1e-5)
    assert read(run, PRESSURE, set=None) == 0
    gap = read(run, PRESSURE, quantity="CDIS", component="normal", reduce="min", step=1)
    assert gap == pytest.approx(-21.95013e-6, rel=1e-5)
    with pytest.raises(SimulationError, match="all contact pairs, and not of OTHER"):
        read(run, PRESSURE, set="other")


@needs_calculix
def test_the_parts_of_a_contact_force_are_told_apart(tmp_path):
    ask = "*CONTACT PRINT, SLAVE=Slave, MASTER=Master\nCF, CFN, CFS\n"
    run = solved(tmp_path, COLUMN + LID + press(-0.001, ask) + press(-0.002))
    force = PRESSURE | {"component": "z", "step": 1}
    assert read(run, force, quantity="total surface force") == -21.95013
    assert read(run, force, quantity="CFN", set="Slave, Master") == -21.95013
    assert read(run, force, quantity="CFS") == 0
    assert read(run, force, quantity="area", component="normal") == -21.95013


@needs_calculix
def test_a_section(tmp_path):
    ask = "*SECTION PRINT, SURFACE=Cut, NAME=Foot\nSOF, SOM\n"
    run = solved(tmp_path, COLUMN + "*SURFACE, NAME=Cut\n1, S1\n" + step("STATIC", push(1, 3), ask))
    keys = {"quantity": "total surface force", "set": "cut", "reduce": "max_abs"}
    assert read(run, keys, component="z") == 3.99984
    assert read(run, keys, component="magnitude") == pytest.approx(3.99984)
    assert read(run, keys, component="mx") == pytest.approx(3.99984 / 2)
    assert read(run, keys, quantity="area", component="area") == 1


@needs_calculix
def test_a_user_beam_has_rotations(tmp_path):
    beam = """*NODE, NSET=All
1, 0, 0, 0
2, 10, 0, 0
*USER ELEMENT, TYPE=U1, NODES=2, INTEGRATION POINTS=2, MAXDOF=6
*ELEMENT, TYPE=U1, ELSET=Beam
1, 1, 2
*BOUNDARY
1, 1, 6
*MATERIAL, NAME=Steel
*ELASTIC
210000., 0.3
*BEAM SECTION, ELSET=Beam, MATERIAL=Steel, SECTION=GENERAL
1., 0.0833, 0., 0.0833, 0.83
0., 0., 1.
"""
    run = solved(tmp_path, beam + step("STATIC", "*CLOAD\n2, 2, 1.\n*NODE PRINT, NSET=All\nU\n"))
    for component in ("y", "magnitude"):
        assert read(run, set="all", component=component) == 0.01862585
    assert read(run, set="all", component="rz") == pytest.approx(50 / 210000 / 0.0833, rel=1e-5)


@needs_calculix
@pytest.mark.parametrize("ask", ["*EL FILE\nS, E\n", "*ELEMENT OUTPUT\nS, E\n"])
def test_the_frd_file_has_its_shear_components_in_another_order(tmp_path, ask):
    # Every node is held, so that the strain is uniform: x moves with z, and y half as much.
    shear = "*BOUNDARY\nBase, 1, 3\nTop, 1, 1, 0.002\nTop, 2, 2, 0.001\nTop, 3, 3\n"
    run = solved(tmp_path, MESH + MODEL + step("STATIC", shear, ask))
    keys = {"quantity": "stresses", "set": "cube", "reduce": "mean"}
    values = [read(run, keys, component=name) for name in ("sxz", "zx", "yz", "xy", "mises")]
    assert values == pytest.approx([0.8, 0.8, 0.4, 0, 2.4**0.5], abs=1e-4)
    assert read(run, keys, quantity="E", component="xz") == pytest.approx(0.001, rel=1e-4)


@needs_calculix
def test_sets_pick_the_nodes_of_the_frd_file(tmp_path):
    sets = """*NODE, NSET=Spare
99, 5, 5, 5
*NSET, NSET=Odd, GENERATE
1, 7, 2
*NSET, NSET=Both
Base,
** 6 is left out
5, Spare
"""
    run = solved(tmp_path, COLUMN + sets + step("STATIC", push(1), FILE))
    sums = [read(run, set=name, reduce="sum") for name in ("base", "both", "odd", "cube", None)]
    assert sums == pytest.approx(np.array([0, 1, 2, 4, 4]) * DEFLECTION, rel=1e-5)
    with pytest.raises(SimulationError, match="Did you mean 'TIP'"):
        read(run, set="tips")
    with pytest.raises(SimulationError, match="Choose from: displacements"):
        read(run, quantity="S")


@needs_calculix
def test_a_set_that_the_frd_file_holds_in_part_is_refused(tmp_path):
    run = solved(tmp_path, COLUMN + step("STATIC", push(1), "*NODE FILE, NSET=Base\nU\n"))
    assert read(run, set="base") == 0
    with pytest.raises(SimulationError, match="lacks the displacements of nodes of set CUBE"):
        read(run, set="cube")


@pytest.mark.parametrize("name", ["sxx", "magnitude", "mises"])
def test_an_amplitude_is_the_peak_over_the_cycle(name):
    columns = ["sxx", "syy", "szz", "sxy", "sxz", "syz"]
    real, imaginary = np.random.default_rng(1).normal(size=(2, 5, 6))
    cycle = [real * np.cos(t) - imaginary * np.sin(t) for t in np.linspace(0, 2 * np.pi, 1000)]
    peaks = np.max([components.real_values(name, columns, values) for values in cycle], axis=0)
    assert components.amplitudes(name, columns, real, imaginary) == pytest.approx(peaks, rel=1e-4)
