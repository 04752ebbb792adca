"""What CalculiX is given: every number must survive the cut to its field."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfhpc
from mfhpc.simulators import Run, SimulationError
from mfhpc.simulators.calculix.deck import fields
from tests.simulators.calculix.decks import (
    COLUMN,
    DEFLECTION,
    PRINT,
    SWAY,
    push,
    read,
    solved,
    stage,
    step,
)
from tests.simulators.trials import needs_calculix, simulate
from tests.support import write

pytestmark = needs_calculix


def staged_text(folder, deck, x=None):
    return (stage(folder, deck, x)[1].folder / "job.inp").read_text()


@given(st.floats(-1e300, 1e300))
def test_any_number_fits_its_field(value):
    text = fields.fit(f" {value!r}")
    assert len(text) <= 20
    assert float(text) == pytest.approx(value, rel=1e-12, abs=0)


@pytest.mark.parametrize("beta", ["{{beta}}", "1.234567890123456e-05"])
def test_a_long_number_on_a_card_keeps_its_exponent(tmp_path, beta):
    model = COLUMN.replace("*SOLID", f"*DAMPING, ALPHA=0., BETA={beta}\n*SOLID")
    deck = model + step("DYNAMIC, DIRECT\n1e-5, 2e-4", push(1), PRINT)
    assert read(solved(tmp_path, deck, {"beta": 1.234567890123456e-05})) == 0.05551787


def test_a_long_number_in_an_included_mesh_keeps_its_exponent(tmp_path):
    write(tmp_path / "mesh.inp", COLUMN.replace("4, 0, 1, 0", "4, 6.123233995736766e-17, 1, 0"))
    run = solved(tmp_path, "*INCLUDE, INPUT=mesh.inp\n" + step("STATIC", push(1), PRINT))
    assert read(run) == pytest.approx(DEFLECTION)


def test_a_number_that_a_cut_does_not_change_is_left_alone(tmp_path):
    deck = "*NODE\n1, 0.1234567890123456789012, 0, 0\n"
    assert staged_text(tmp_path, deck) == deck


def test_arithmetic_outside_a_placeholder_is_not_cut_off(tmp_path):
    write(tmp_path / "m.inp", COLUMN + step("STATIC", push("{{force}}*2"), PRINT))
    with pytest.raises(SimulationError, match=r"reading \*CLOAD"):
        simulate(tmp_path, {"force": -0.12345678901234566}, calculix="m.inp", output=SWAY)


def test_a_vector_that_overruns_its_line_is_refused(tmp_path):
    deck = "*AMPLITUDE, NAME=A\n0, 0, {{z}}\n"
    assert staged_text(tmp_path, deck, {"z": [1] * 6}).count(",") == 8
    with pytest.raises(mfhpc.StudyError, match="would read only 8 entries"):
        stage(tmp_path, deck, {"z": [1] * 7})


def test_includes_in_a_circle_are_refused(tmp_path):
    write(tmp_path / "part.inp", "*INCLUDE, INPUT=deck.inp\n")
    with pytest.raises(mfhpc.StudyError, match="in a circle"):
        stage(tmp_path, "*INCLUDE, INPUT=part.inp\n")


def test_fuzz_numbers_in_any_style_and_place(tmp_path):
    rng = random.Random(1)
    places = [  # the text around the number, the width that CalculiX reads, and the accuracy
        ("*DAMPING, BETA = @, ALPHA=0", 20, 1e-11),
        ("*contact pair,adjust=@", 18, 1e-9),
        ("*PHYSICAL CONSTANTS, NEWTON GRAVITY=@", 10, 5e-3),
        ("*CLOAD\n1,\t2,\t@ ,", 20, 1e-11),
    ]
    x, lines, meant = {}, [], []
    for i in range(400):
        x[f"x{i}"] = value = rng.uniform(-1, 1) * 10 ** rng.randint(-40, 40)
        written, factor = rng.choice(
            [
                (f"{{{{x{i}}}}}", 1),
                (f"{{{{x{i}:.20e}}}}", 1),
                (f"-{{{{x{i}}}}}", -1),
                (f"+{{{{x{i}}}}}", 1),
                (f"{{{{x{i}}}}}E3", 1000),
                (repr(value), 1),
                (f"{value:.18E}".replace("E", "D"), 1),
                (f"{value:.60f}", 1),
            ]
        )
        place, width, accuracy = rng.choice(places)
        lines.append(place.replace("@", written))
        meant.append((place, width, pytest.approx(value * factor, rel=accuracy, abs=0)))
    staged = staged_text(tmp_path, "\n**\n".join(lines), x).split("\n**\n")
    for text, (place, width, value) in zip(staged, meant, strict=True):
        before = "".join(place.partition("@")[0].split())
        field = "".join(text.split()).removeprefix(before).partition(",")[0]
        assert float(field[:width].replace("D", "e")) == value, text


@pytest.mark.parametrize(
    ("page", "word"), [("cp1251", "сетка"), ("gbk", "网格乗"), ("cp1252", "Stütze")]
)
def test_a_deck_keeps_its_code_page(tmp_path, page, word):
    (tmp_path / f"{word}.inp").write_bytes(f"** {word}\n".encode(page))
    deck = f"** {word} {{{{F}}}}\n*INCLUDE, INPUT={word}.inp\n{{{{F / 4:4.2f}}}}\n"
    (tmp_path / "m.inp").write_bytes(deck.encode(page))
    output = {"quantity": "frequency", "mode": 1}
    model = mfhpc.Model(calculix="m.inp", executable="true", directory=tmp_path, output=output)
    run = Run(np.array([4001.0]), folder=tmp_path / "run")
    run.folder.mkdir()
    model.simulator({"F": None}).prepare(run)
    comment, include, number = (run.folder / "job.inp").read_bytes().splitlines()
    assert (comment, number) == (f"** {word} 4001.0".encode(page), b"1000.25")
    included = run.folder / include.decode().partition("=")[2]
    assert included.read_bytes() == f"** {word}\n".encode(page)


@needs_calculix
def test_a_coarse_format_is_warned_of(tmp_path):
    deck, x = COLUMN + step("STATIC", push("{{F:.2f}}"), PRINT), {"F": 0.0149}
    solver, _ = stage(tmp_path, deck, x, output=SWAY)
    assert "writes 0.0149 as 0.01" in solver.warnings(solved(tmp_path, deck, x))[0]
