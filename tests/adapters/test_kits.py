"""Each kit, copied as a user would copy it, against its README and its reference script."""

import importlib.util
import os
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, signal, sparse, stats
from scipy.sparse.linalg import spsolve

import mfhpc
from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.messages import Task
from mfhpc.campaign.check import cautions_before_running
from mfhpc.shipped import shipped
from mfhpc.simulators import SimulationError
from tests.simulators.trials import needs_calculix, needs_moose, simulate
from tests.support import cli

KITS = shipped("adapters")


def expected(kit):
    return float(
        re.search(r"Expected answer: (\S+e-\d)", (KITS / kit / "README.md").read_text())[1]
    )


def script(kit, name):
    return runpy.run_path(str(KITS / kit / name))


def reference(kit, *arguments):
    command = [sys.executable, "-B", KITS / kit / "reference.py", *arguments]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return [float(number) for number in re.findall(r"[\d.]+e-\d+", printed)]


@pytest.fixture
def run(tmp_path, capsys):
    def run(kit, budget, method=None):
        file = tmp_path / kit / "study.toml"
        assert cli(capsys, "init", kit, file.parent)[0] == 0
        assert cli(capsys, "check", file)[0] == 0
        text = re.sub(r"total = .*", f"total = {budget}", file.read_text())
        if method:
            text = re.sub(r"\[method\]\n.*\n", "", text) + f'[method]\nname = "{method}"\n'
        file.write_text(text)
        result = mfhpc.run(mfhpc.load(file), tmp_path / "out")
        assert result.status == "finished"
        assert not any(result.errors.values())
        return result, mfhpc.open(tmp_path / "out").evaluations["hf"]

    return run


def assert_near(result, kit):
    assert result.cov < 0.5
    assert abs(np.log(result.probability / expected(kit))) < 4 * result.cov


@pytest.mark.parametrize("kit", ["beam", "heat-400"])
def test_python_kits(run, kit):
    assert_near(run(kit, 150)[0], kit)


@pytest.mark.parametrize("kit", ["beam", "heat-400"])
def test_gradients(kit, tmp_path):
    assert not cautions_before_running(mfhpc.load(KITS / kit))
    file = shutil.copytree(KITS / kit, tmp_path / "kit") / "study.toml"
    file.write_text(file.read_text().replace("# gradient", "gradient"))
    study, rng = mfhpc.load(file), np.random.default_rng(0)
    x = study.inputs.to_physical(rng.standard_normal((3, study.inputs.dim)))
    step = 1e-6 * x * rng.standard_normal(x.shape)
    task = Task(0, "lf", "test", np.arange(9), np.vstack([x, x + step, x - step]), gradient=True)
    at, above, below = np.split(Evaluator(study.simulators, None).execute(task).values, 3)
    np.testing.assert_allclose((at[:, 1:] * step).sum(axis=1), (above - below)[:, 0] / 2, rtol=1e-5)


def test_the_beams_reference():
    assert reference("beam")[0] == pytest.approx(expected("beam"), rel=1e-4)


def test_a_beam_of_one_material_without_holes_follows_timoshenko():
    models = script("beam", "models.py")
    models["_patches"].__globals__["RADIUS"] = 0.01
    x = np.array([10, 1e4, 1e4, 1e4])
    shear = 10 * 50**2 / (2 * 5 / 6 * 1e4 / 2.6 * 5.2)
    theory = models["euler_bernoulli"](x[None])[0] + shear
    assert models["finite_elements"](x) == pytest.approx(theory, rel=0.005)


def test_the_heat_equation_against_a_direct_solve():
    rng, nodes = np.random.default_rng(0), np.linspace(0, 1, 61)
    weight, a, b, phase = x = rng.standard_normal((4, 100))
    waves = np.cos(nodes[:, None, None] * a + nodes[:, None] * b + phase)
    k = 3 + np.exp(np.sqrt(2 / 100) * waves @ weight).ravel()
    step, same = sparse.eye(60, 61, 1) - sparse.eye(60, 61), sparse.eye(61)
    links = sparse.vstack([sparse.kron(step, same), sparse.kron(same, step)]).tocsr()
    inner = np.pad(np.ones((59, 59), bool), 1).ravel()
    matrix = links[:, inner].T @ sparse.diags(abs(links) @ k / 2) @ links[:, inner]
    peak = spsolve(matrix.tocsc(), np.full(59**2, 60.0**-2)).max()
    assert script("heat-400", "models.py")["fine"](x.ravel()) == pytest.approx(peak, rel=1e-8)


def test_the_heat_equations_reference():
    probability, error = reference("heat-400", "0.024", "40")
    assert abs(probability - expected("heat-400")) < 3 * error < 0.3 * probability


@needs_moose
def test_moose_heat(run):
    _, rows = run("moose-heat", 2, "mc")
    exact = script("moose-heat", "reference.py")
    peaks = [exact["peak"](*x) for x in rows["x"].values]
    np.testing.assert_allclose(rows["response"], peaks, rtol=2e-5)
    assert exact["probability"](points=12) == pytest.approx(expected("moose-heat"), rel=1e-3)


@needs_calculix
def test_calculix_bracket(run):
    _, rows = run("calculix-bracket", 5, "mc")
    plain = script("calculix-bracket", "reference.py")
    load, modulus, width = rows["x"].values.T
    scaled = plain["solve"](1, 1, 1) * np.transpose([load / width / modulus, load / width])
    np.testing.assert_allclose(rows["outputs"], scaled, rtol=1e-5)
    np.testing.assert_allclose(rows["g"], (1 - scaled / plain["LIMITS"]).min(axis=1), atol=1e-5)
    assert plain["probability"]() == pytest.approx(expected("calculix-bracket"), rel=1e-3)


def elastic_frame_drifts(pga, mass):
    """From the slope-deflection equations, for the sway and the joint rotation of each floor."""
    h, rigidity = 3.5, 210e9 * 8.4e-5
    column = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    column = 2 * rigidity / h**3 * column * np.outer([1, h, 1, h], [1, h, 1, h])
    k = column + linalg.block_diag(column[2:, 2:], np.zeros((2, 2)))
    k += np.diag([0, 1, 0, 1]) * 2 * 6 * rigidity / 6.0
    k = (k[::2, ::2] - k[::2, 1::2] @ linalg.solve(k[1::2, 1::2], k[1::2, ::2])) / (1000 * mass)
    damping = 2 * 0.03 * np.sqrt(linalg.eigvalsh(k)[0]) * np.eye(2)
    motion = np.block([[np.zeros((2, 2)), np.eye(2)], [-k, -damping]])
    drifts = np.array([[1, 0, 0, 0], [-1, 1, 0, 0]]) / h
    t = np.linspace(0, 8, 1601)
    wave = t**2 * np.exp(-t / 1.5) * np.sin(2 * np.pi * (3 - 0.15 * t) * t)
    system = (motion, [[0], [0], [-1], [-1]], drifts, [[0], [0]])
    return abs(signal.lsim(system, 9.81 * pga * wave / abs(wave).max(), t)[1]).max(axis=0)


@pytest.mark.skipif(not importlib.util.find_spec("openseespy"), reason="install the test extra")
def test_opensees_frame(run, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    _, rows = run("opensees-frame", 3, "mc")
    assert rows["outputs"].shape == (3, 2)
    kit = tmp_path / "opensees-frame"
    model = tomllib.loads((kit / "study.toml").read_text())["models"]["hf"]

    def drifts(pga):
        return simulate(kit, {"pga": pga, "fy": 380, "mass": 20}, **model)

    np.testing.assert_allclose(drifts(0.02), elastic_frame_drifts(0.02, 20), rtol=0.02)
    assert max(drifts(0.5)) < 0.025 < max(drifts(0.7)) < elastic_frame_drifts(0.7, 20).max() / 2
    frame = kit / "case/frame.py"
    frame.write_text(frame.read_text().replace("1e-10, 50", "1e-10, 2"))  # too few iterations
    with pytest.raises(SimulationError, match="`success`"):
        drifts(0.7)


def test_command(run):
    result, rows = run("command", 100)
    assert_near(result, "command")
    force, diameter = rows["x"].values.T
    np.testing.assert_allclose(rows["response"], 4 * force / (np.pi * diameter**2), rtol=1e-14)
    a, b = np.log1p(np.array([2500 / 15_000, 0.2 / 10]) ** 2)
    stress = stats.lognorm(np.sqrt(a + 4 * b), scale=4 * 15_000 / (np.pi * 100) * np.exp(b - a / 2))
    assert stress.sf(280) == pytest.approx(expected("command"), rel=1e-3)


@needs_moose
@pytest.mark.parametrize(
    ("model", "function", "x"),
    [
        ("lf", "stokes", [1.4, 0.6, 0.9, 1.2, 1.3, 0.02]),
        ("hf", "navier_stokes", [1.2, 0.9, 0.8, 1.1, 1.3, 0.015]),  # near the limit
        # Here Newton's method fails at first, and must start from a more viscous flow.
        ("hf", "navier_stokes", [1.2757, 0.8089, 0.7698, 1.3631, 1.5, 0.005]),
    ],
)
def test_moose_cavity_agrees_with_finite_differences(model, function, x, tmp_path):
    kit = shutil.copytree(KITS / "moose-cavity", tmp_path / "kit")
    keys = tomllib.loads((kit / "study.toml").read_text())["models"][model]
    (speed,) = simulate(kit, {"walls": x[:4], "density": x[4], "viscosity": x[5]}, **keys)
    assert speed == pytest.approx(script("cavity", "solver.py")[function](np.array(x)), rel=1e-4)
