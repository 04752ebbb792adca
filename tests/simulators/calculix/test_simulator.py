import numpy as np
import pytest

import mfhpc
from mfhpc.simulators import SimulationError, Status
from mfhpc.simulators.calculix.deck import template
from mfhpc.simulators.files import copies
from tests.simulators.calculix.decks import (
    COLUMN,
    FILE,
    LIFT,
    MESH,
    MODEL,
    PRINT,
    STEP,
    SWAY,
    push,
    read,
    solved,
    stage,
    step,
)
from tests.simulators.trials import listing, needs_calculix, simulate
from tests.support import cli, write


@pytest.fixture
def here(tmp_path):
    return tmp_path / "my study"


def solve(here, deck=MESH + MODEL + STEP, force=1.0, **keys):
    write(here / "my cube.inp", deck)
    if "outputs" not in keys:
        keys.setdefault("output", LIFT)
    return simulate(here, {"force": force}, calculix="my cube.inp", **keys)


@needs_calculix
def test_sets_components_and_reductions(here):
    cases = [
        ("U", "TOP", "vz", "min", -0.008),
        ("displacement", "top", "z", "max_abs", 0.008),
        ("displacements", "top", "x", "mean", 0.001),
        ("displacements", "top", "magnitude", "max", np.hypot(0.008, 0.002 * 2**0.5)),
        ("forces", "base", "z", "sum", 8),
        ("total force", "base", "fz", "max", 8),
        ("stress", "cube", "zz", "max", -8),
        ("S", "cube", "Mises", "max", 8),
    ]
    names = ("quantity", "set", "component", "reduce", "fails_above")
    outputs = {str(i): dict(zip(names, case, strict=True)) for i, case in enumerate(cases)}
    values = solve(here, force=-2, outputs=outputs)
    assert values == pytest.approx([case[-1] for case in cases], rel=1e-6)


@needs_calculix
def test_the_last_step_or_all(here):
    deck = MESH + MODEL + STEP + STEP.replace("{{force}}", "0.5")
    outputs = {times: {**LIFT, "times": times, "fails_above": 1} for times in ("last", "all")}
    assert solve(here, deck, outputs=outputs) == pytest.approx([0.002, 0.004])


@needs_calculix
@pytest.mark.parametrize(
    ("field", "force", "meant"),
    [
        ("{{force}}", -1.2345678901234567e-05, -1.2345678901234567e-05),
        ("{{force:.18e}}", 2e-7, 2e-7),  # cut at 20 characters, it would be read as 2
        ("-{{force}}e3", -0.12345678901234566, 123.45678901234566),
    ],
)
def test_a_long_number_keeps_its_exponent(here, field, force, meant):
    deck = MESH + MODEL + STEP.replace("{{force}}", field)
    assert solve(here, deck, force) == pytest.approx([meant / 250], rel=1e-6, abs=0)


@needs_calculix
def test_a_vector_fills_several_fields(here):
    write(here / "cube.inp", MESH + MODEL.replace("1000, 0.25", "{{elastic}}") + STEP)
    x = {"elastic": [500, 0.1], "force": 1}
    keys = {"calculix": "cube.inp", "output": {**LIFT, "component": "x", "reduce": "min"}}
    assert simulate(here, x, **keys) == pytest.approx([-0.0008])


@needs_calculix
@pytest.mark.parametrize(
    ("deck", "told"),
    [
        (MESH + MODEL + STEP.replace("*END STEP", ""), r"status 0, but said: \*ERROR"),
        (MESH + MODEL.replace("1000", "-1") + STEP, r"CalculiX stopped: .*modulus should exceed"),
    ],
)
def test_what_calculix_says_is_the_reason(here, deck, told):
    with pytest.raises(SimulationError, match=told):
        solve(here, deck)


@needs_calculix
def test_status_0_without_results_is_recorded_and_no_stale_file_is_read(here):
    step = "*STEP\n*STATIC\n*CLOAD\nTop, 3, 1\n*NODE PRINT, NSET=N1\nU\n*END STEP\n"
    # The set N1 exists only where the input rounds to 1.
    write(here / "cube.inp", f"{MESH}*NSET, NSET=N{{{{n:.0f}}}}\n5\n{MODEL}{step}")
    write(here / "job.dat", " displacements (vx,vy,vz) for set N1 and time 1.\n\n 5 0. 0. 0.\n")
    output = {**LIFT, "set": "N1"}
    model = mfhpc.Model(
        calculix="cube.inp", directory=here, output=output, files=["job.dat"], cost=1
    )
    inputs = {"n": {"distribution": "uniform", "lower": 1, "upper": 2}}
    result = mfhpc.run(mfhpc.Study(inputs, {"hf": model}, "mc", 8), here / "out")
    rows = mfhpc.open(here / "out").evaluations["hf"]
    np.testing.assert_array_equal(rows["status"] == Status.NO_VALUE, rows["x"][:, 0] > 1.5)
    assert 0 < result.errors["hf"] < 8
    assert rows["reason"].attrs["names"] == [
        "CalculiX exited with status 0, but job.dat has no results"
    ]


@needs_calculix
@pytest.mark.parametrize("linked", [False, True])
def test_includes_are_found_and_count_as_files(here, tmp_path, monkeypatch, linked):
    if linked:
        monkeypatch.setattr(template, "LINK_BYTES", 10)
        monkeypatch.setattr(copies, "LINK_BYTES", 10)
    mesh = write(tmp_path / "all meshes/Cube.msh", MESH)
    write(here / "parts/step.inp", "").write_text(STEP.lower(), "utf-16", newline="\r\n")
    write(here / "parts/model.inp", MODEL + "*include, input=parts\\step.inp")
    write(
        here / "cube.inp",
        '*INCLUDE, INPUT="../all meshes/cube.msh"\n*INCLUDE,INPUT=parts/model.inp',
    )
    before = listing(here)

    def run():
        model = mfhpc.Model(calculix="cube.inp", directory=here, output=LIFT, cost=1)
        inputs = {"force": {"distribution": "uniform", "lower": 1, "upper": 2}}
        mfhpc.run(mfhpc.Study(inputs, {"hf": model}, "mc", 3), tmp_path / "out")
        return mfhpc.open(tmp_path / "out").evaluations["hf"]

    rows = run()
    np.testing.assert_allclose(rows["response"], rows["x"][:, 0] / 250, rtol=1e-6)
    assert listing(here) == before
    write(mesh, MESH.replace("1, 1, 1\n", "1, 1, 2\n"))
    with pytest.raises(mfhpc.StudyError, match=r"Cube\.msh has changed"):
        run()
    mesh.unlink()
    with pytest.raises(mfhpc.StudyError, match=r"cube\.inp includes '\.\./all meshes/cube\.msh'"):
        run()


@needs_calculix
@pytest.mark.parametrize(
    ("key", "value", "told"),
    [
        ("set", "tops", "Did you mean 'TOP'? Choose from: TOP, BASE, CUBE."),
        ("quantity", "stresses", "Choose from: displacements."),
        ("component", "w", "Choose from: vx, vy, vz, magnitude."),
    ],
)
def test_check_names_what_exists(here, capsys, key, value, told):
    write(here / "cube.inp", MESH + MODEL + STEP)
    output = ", ".join(f'{name} = "{text}"' for name, text in {**LIFT, key: value}.items())
    file = write(
        here / "study.toml",
        f"""
        inputs.force = {{ distribution = "normal", mean = 1, std = 1 }}
        models.hf = {{ calculix = "cube.inp", output = {{ {output} }} }}
        method.name = "mc"
        budget.total = 100
        """,
    )
    status, _, err = cli(capsys, "check", file)
    assert status == 2
    assert told in err


def test_ranks_are_refused(here):
    with pytest.raises(mfhpc.StudyError, match=r"ranks: .*Use `threads`"):
        solve(here, ranks=2)


@needs_calculix
def test_check_shows_warnings_and_doubts(here, capsys):
    unknown = "*CLOAD, AMPLITUD=Ramp\nTip, 1, {{force}}\n"
    write(here / "m.inp", COLUMN + step("STATIC", unknown, PRINT) + step("STATIC", unknown))
    file = write(
        here / "study.toml",
        """
        inputs.force = { distribution = "normal", mean = 1, std = 1 }
        models.hf.calculix = "m.inp"
        models.hf.output = { quantity = "U", set = "Tip", component = "x", reduce = "Max" }
        method.name = "mc"
        budget.total = 100
        """,
    )
    status, out, _ = cli(capsys, "check", file)
    assert status == 0
    assert "*CLOAD: parameter not recognized: AMPLITUD=RAMP (2 times)" in out
    assert "and step 2 is read. Say which with `step`." in out


@needs_calculix
@pytest.mark.parametrize(("times", "warned"), [("all", True), ("last", False)])
def test_a_peak_that_may_be_at_the_start_is_warned_of(here, times, warned):
    moving = "*INITIAL CONDITIONS, TYPE=VELOCITY\nTip, 1, 1.\n"
    deck = COLUMN + moving + step("DYNAMIC, DIRECT\n1e-5, 2e-5", PRINT.replace("U", "V"))
    output = SWAY | {"quantity": "V", "times": times}
    solver, _ = stage(here, deck, output=output)
    warnings = solver.warnings(solved(here, deck))
    assert any("initial velocities" in warning for warning in warnings) == warned


@needs_calculix
def test_a_skipped_buckling_factor_is_warned_of(here):
    deck = COLUMN + step("BUCKLE\n2", push(-300, 3))  # twice the load that buckles it
    output = {"quantity": "buckling factor", "mode": 1}
    solver, _ = stage(here, deck, output=output)
    assert "may skip a lower one" in solver.warnings(solved(here, deck))[0]


@needs_calculix
@pytest.mark.parametrize(("name", "listed"), [("deck.rin", []), ("first.rout", ["first.rout"])])
def test_a_restart_goes_on_from_the_earlier_job(here, tmp_path, name, listed):
    first = COLUMN + step("STATIC", "*RESTART, WRITE\n", push(1)) + step("STATIC", PRINT, FILE)
    here.mkdir()
    (solved(tmp_path / "first", first).folder / "job.rout").rename(here / name)
    # Its steps count from 1, and the loads and requests are still those of the earlier job.
    deck = "*RESTART, READ\n" + step("STATIC") + step("STATIC", push(3))
    run = solved(here, deck, files=listed)
    for set_name in ("tip", None):
        once, thrice = (read(run, set=set_name, step=number) for number in (1, 2))
        assert [once, thrice] == pytest.approx([0.0557539, 0.167262], rel=1e-5)
    assert here / name in stage(here, deck, files=listed)[0].files()


@needs_calculix
def test_stored_modes_are_taken_from_beside_the_deck(here, tmp_path):
    deck = COLUMN + step("STEADY STATE DYNAMICS\n1., 2., 2", push(1), PRINT)
    write(here / "deck.inp", deck)
    with pytest.raises(SimulationError, match=r"Put the earlier job's deck\.eig beside the deck"):
        simulate(here, {"x": 0}, calculix="deck.inp", output=SWAY)
    modes = solved(tmp_path / "first", COLUMN + step("FREQUENCY, STORAGE=YES\n4"))
    (modes.folder / "job.eig").rename(here / "deck.eig")
    assert read(solved(here, deck)) == pytest.approx(0.0557, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        (SWAY | {"set": "tips"}, "the deck has no set 'tips'. Did you mean 'TIP'"),
        (SWAY | {"step": 0}, "step: should be greater"),
        ({"quantity": "U", "set": "tip", "mode": 1}, "reduce: is missing"),
        ({"quantity": "frequency"}, "or `mode = ...`"),
    ],
)
@needs_calculix
def test_wrong_keys_are_told_before_any_run(here, keys, told):
    with pytest.raises(mfhpc.StudyError, match=told):
        stage(here, COLUMN + step("STATIC", FILE), output=keys)
