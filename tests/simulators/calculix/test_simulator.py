import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfhpc
from mfhpc.simulators import SimulationError, Status
from mfhpc.simulators.calculix import deck
from mfhpc.simulators.calculix.results import CalculixOutput
from mfhpc.simulators.files import copies
from tests.simulators.trials import listing, needs_calculix, simulate
from tests.support import cli, write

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


@given(st.floats(-1e300, 1e300))
def test_any_number_fits_its_field(value):
    text = deck.fit(f" {value!r}")
    assert len(text) <= 20
    assert float(text) == pytest.approx(value, rel=1e-12, abs=0)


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
        monkeypatch.setattr(deck, "LINK_BYTES", 10)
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


HEADER = " displacements (vx,vy,vz) for set TOP and time  0.1000000E+01\n\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("row", ["1.0E+00 2.0E+00 4.000000-123", "0.0 0.0 4.0D-123 L"])
def test_rows_as_fortran_writes_them(tmp_path, row, encoding):
    (tmp_path / "dat").write_text(f"{HEADER.upper()} 5 {row}\n", encoding, newline="\r\n")
    assert CalculixOutput(**LIFT).read(tmp_path / "dat") == 4e-123


@pytest.mark.parametrize("rows", ["", " 5 1.0 2.0", " 5 1.0 2.0 *******", " 5 1.0 2.0 3.0 4.0"])
def test_a_doubtful_table_is_an_error(tmp_path, rows):
    with pytest.raises(SimulationError):
        CalculixOutput(**LIFT).read(write(tmp_path / "dat", HEADER + rows))


def test_one_nan_spoils_the_reduction(tmp_path):
    rows = " 5 0.0 0.0 1.0\n 6 NaN NaN NaN\n 7 0.0 0.0 2.0\n"
    assert np.isnan(CalculixOutput(**LIFT).read(write(tmp_path / "dat", HEADER + rows)))
