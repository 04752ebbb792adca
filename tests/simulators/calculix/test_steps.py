"""Which step, mode or part a number is from, in the .dat file and in the .frd file."""

import numpy as np
import pytest

from mfhpc.simulators import SimulationError
from tests.simulators.calculix.decks import (
    COLUMN,
    DEFLECTION,
    FILE,
    PRINT,
    SWAY,
    push,
    read,
    solved,
    step,
)
from tests.simulators.trials import needs_calculix

pytestmark = needs_calculix
BINARY = "*NODE OUTPUT\nU\n"
either_file = pytest.mark.parametrize("ask", [PRINT, FILE, BINARY], ids=["dat", "frd", "binary"])
MODES = step("FREQUENCY, STORAGE=YES\n4")
HARMONIC = "STEADY STATE DYNAMICS\n100., 1000., 2\n*MODAL DAMPING\n1, 4, 0.02"
BUCKLE = step("BUCKLE\n2", push(-10, 3))


def near(value):
    return pytest.approx(value, rel=1e-5)


def test_frequencies_and_buckling_factors(tmp_path):
    run = solved(tmp_path, COLUMN + MODES + BUCKLE)
    assert read(run, {"quantity": "frequency", "set": "tip", "reduce": "min"}) == 10877.09
    assert read(run, {"quantity": "Frequencies", "mode": 1, "component": "radians"}) == 68342.78
    assert read(run, {"quantity": "frequency", "mode": 3}) > 7 * 10877.09
    assert read(run, {"quantity": "buckling factor", "reduce": "min"}) == 14.19665
    with pytest.raises(SimulationError, match="has no mode 5"):
        read(run, {"quantity": "frequency", "mode": 5})


def test_two_frequency_steps_need_a_choice(tmp_path):
    loaded = step("STATIC", push(-50, 3)) + MODES.replace("*STEP", "*STEP, PERTURBATION")
    run = solved(tmp_path, COLUMN + MODES + loaded)
    first = {"quantity": "frequency", "mode": 1}
    with pytest.raises(SimulationError, match=r"`step = 1` for eigenvalues; `step = 3`"):
        read(run, first)
    assert read(run, first, step=1) == 10877.09
    # The square of the frequency falls about linearly, to nothing at the buckling load.
    assert read(run, first, step=3) == pytest.approx(10877 * (1 - 50 / 142) ** 0.5, rel=0.02)


@either_file
def test_a_mode_shape_is_never_a_displacement(tmp_path, ask):
    run = solved(tmp_path, COLUMN + step("STATIC", push(1), ask) + MODES)
    assert [read(run), read(run, times="all")] == near([DEFLECTION] * 2)
    with pytest.raises(SimulationError, match="are mode shapes"):
        read(run, step=2)
    # The third mode is the twist, in which the tip does not rise.
    assert read(run, mode=1, component="z") > 100
    assert read(run, mode=3, component="z") < 1e-3


@either_file
def test_a_buckling_step_leaves_the_meaning_open(tmp_path, ask):
    run = solved(tmp_path, COLUMN + step("STATIC", push(1), ask) + BUCKLE + BUCKLE)
    with pytest.raises(SimulationError, match=r"`step = 1` for a response; `step = 2` for the"):
        read(run)
    assert read(run, step=1) == near(DEFLECTION)
    assert read(run, step=3, component="z") == near(1.782313e-3)
    assert read(run, step=3, mode=2, component="magnitude") > 0.1


@either_file
def test_a_harmonic_response_is_its_amplitude(tmp_path, ask):
    twice = ask.replace("U\n", "U, RF\n")
    resonance = HARMONIC.replace("100., 1000.", "10000., 12000.")
    sweeps = step(HARMONIC, push(1), twice) + step(resonance, push(1))
    run = solved(tmp_path, COLUMN + MODES + sweeps)
    assert read(run, step=2) == near(np.hypot(0.05606673, 0.00020794))
    # At 2 % damping the peak is 25 times the static deflection, and all in the imaginary part.
    assert read(run, times="all") == pytest.approx(25 * DEFLECTION, rel=0.01)
    # The two sides of the tip rise and fall in turn.
    assert read(run, component="z", reduce="sum") < 1e-4 * read(run, component="z")


def test_a_static_and_a_harmonic_step_need_a_choice(tmp_path):
    deck = COLUMN + step("STATIC", push(1), PRINT) + MODES + step(HARMONIC, push(1))
    with pytest.raises(SimulationError, match="`step = 3` for harmonic amplitudes"):
        read(solved(tmp_path, deck))


@either_file
def test_each_of_many_steps_reads_as_if_it_were_the_last(tmp_path, ask):
    steps = [
        step("FREQUENCY\n1", ask),  # its mode shape has the same time as the next step
        step("STATIC", push(1)),
        step("STATIC, TIME RESET", push(2)),
        step("STATIC\n0.25, 0.5", push(3)).replace("*STEP", "*STEP, NLGEOM"),
        MODES,
        step("MODAL DYNAMIC\n1e-4, 3e-4", push(4)),
        step("STATIC", push(5)),
        MODES,
    ]
    whole = solved(tmp_path / "whole", COLUMN + "".join(steps))
    lasts = []
    for number in (2, 3, 4, 6, 7):
        lasts.append(read(solved(tmp_path / str(number), COLUMN + "".join(steps[:number]))))
        assert read(whole, step=number) == lasts[-1]
    assert len(set(lasts)) == 5
    assert lasts[:2] == near([DEFLECTION, 2 * DEFLECTION])
    assert read(whole) == lasts[-1]
    assert read(whole, step=4, times="all", reduce="min") == pytest.approx(2.5 * DEFLECTION, 0.1)


def test_a_single_mode_ends_where_the_next_step_prints_something_else(tmp_path):
    forces = "*NODE PRINT, NSET=Tip, TOTALS=ONLY\nRF\n"
    run = solved(tmp_path, COLUMN + step("FREQUENCY\n1", PRINT) + step("STATIC", push(1), forces))
    assert read(run, quantity="total force") == near(4)
    with pytest.raises(SimulationError, match="are mode shapes"):
        read(run)


def test_steps_whose_times_cannot_be_told_apart_are_refused(tmp_path):
    long = step("STATIC\n1e6, 1e6", push(1), PRINT).replace("*STEP", "*STEP, NLGEOM")
    short = step("STATIC, DIRECT\n0.001, 0.002", push(2))
    run = solved(tmp_path, COLUMN + long + short + short.replace("1, 2\n", "1, 3\n"))
    assert read(run) == pytest.approx(3 * DEFLECTION, rel=0.1)
    with pytest.raises(SimulationError, match=r"leave it open which .* are from step 2"):
        read(run, SWAY, step=2)
