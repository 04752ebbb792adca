"""A package's own kinds of model. The working one is the example in the manual."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest

import mfhpc
from mfhpc import simulators
from tests.support import NORMAL, cli, write

MANUAL = Path(__file__).parents[2] / "docs/simulators/plugins.md"
OTHERS = """
from mfhpc.simulators import Options, Simulator

class Keys(Options):
    scaled: float

class Scaled(Simulator):
    Keys = Keys
    def simulate(self, run):
        return [self.keys.scaled * run.x[0]]

class Unfinished(Simulator):
    Keys = Keys
"""


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    site = tmp_path / "site"
    section = MANUAL.read_text().partition("# Adding a kind")[2]
    write(site / "my_package.py", re.search(r"```python\n(.*?)```", section, re.DOTALL)[1])
    write(site / "other_kinds.py", OTHERS)
    write(site / "mine-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    points = """
        [mfhpc.simulators]
        formula = my_package:Formula
        Scaled = other_kinds:Scaled
        misnamed = other_kinds:Scaled
        unfinished = other_kinds:Unfinished
        stranger = other_kinds:Keys
        absent = no_such_module:Kind
        command = other_kinds:Scaled
        """
    write(site / "mine-1.dist-info/entry_points.txt", points)
    monkeypatch.syspath_prepend(site)
    simulators.kinds.cache_clear()
    yield
    simulators.kinds.cache_clear()
    for name in ("my_package", "other_kinds"):
        sys.modules.pop(name, None)


def test_the_manuals_example(tmp_path, capsys):
    text = """
        inputs.a = { distribution = "uniform", lower = 1, upper = 2 }
        models.hf = { formula = "2 * {{a}}", fails_above = 3, cost = 1 }
        method.name = "mc"
        budget.total = 10
        """
    file = write(tmp_path / "study.toml", text)
    assert "response = 3 " in cli(capsys, "check", file)[1]
    mfhpc.run(mfhpc.load(file), tmp_path / "out")
    rows = mfhpc.open(tmp_path / "out").evaluations["hf"]
    np.testing.assert_array_equal(rows["response"], 2 * rows["x"][:, 0])
    with pytest.raises(mfhpc.StudyError, match=r"formula was '2 .* and is now '3"):
        mfhpc.run(mfhpc.load(write(file, text.replace("2 *", "3 *"))), tmp_path / "out")
    with pytest.raises(mfhpc.StudyError, match="Did you mean 'formula'"):
        mfhpc.load(write(file, text.replace("formula", "formla")))


def test_a_kind_without_a_program(tmp_path):
    mfhpc.run(mfhpc.Study({"a": NORMAL}, {"hf": mfhpc.Model(scaled=3, cost=1)}, "mc", 9), tmp_path)
    rows = mfhpc.open(tmp_path).evaluations["hf"]
    np.testing.assert_array_equal(rows["response"], 3 * rows["x"][:, 0])


def test_a_built_in_kind_cannot_be_replaced():
    assert mfhpc.Model(command=["true"]).kind.__name__ == "Command"


@pytest.mark.parametrize(
    ("key", "told"),
    [
        ("misnamed", "needs `Keys` with a field named misnamed"),
        ("unfinished", "lacks simulate"),
        ("stranger", "is no subclass"),
        ("absent", "cannot be imported"),
    ],
)
def test_a_faulty_kind_is_explained(key, told):
    with pytest.raises(mfhpc.StudyError, match=told):
        mfhpc.Model(**{key: 1})
