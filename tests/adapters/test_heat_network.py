"""The network of the kit heat-400, trained briefly."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

import mfhpc
from mfhpc.campaign.resume.changes import model_changes
from mfhpc.shipped import shipped
from mfhpc.study.description import describe

pytestmark = pytest.mark.xdist_group("heat-network")


def train(kit, runs, iterations):
    command = [sys.executable, "-B", kit / "train.py", str(runs), str(iterations)]
    subprocess.run(command, check=True, capture_output=True)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    kit = shutil.copytree(shipped("adapters") / "heat-400", tmp_path_factory.mktemp("kit") / "kit")
    train(kit, 300, 100)
    return kit


@pytest.fixture
def kit(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "kit")


def test_it_follows_the_solver_and_its_gradient_is_right(kit):
    study, rng = mfhpc.load(kit / "network.toml"), np.random.default_rng(1)
    x, network = (
        study.inputs.to_physical(rng.standard_normal((20, 400))),
        study.simulators["network"],
    )
    fine = np.vstack([study.simulators["hf"].call(row[None], False) for row in x])
    assert np.std(network.call(x, False) - fine) < 0.15 * fine.std()
    step = 1e-6 * rng.standard_normal(x.shape)
    change = (network.call(x + step, False) - network.call(x - step, False))[:, 0] / 2
    assert (network.call(x, True)[:, 1:] * step).sum(axis=1) == pytest.approx(change, rel=1e-4)


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [("models.py", "100, 3.0", "100, 2.0"), ("network.py", "np.tanh", "np.arctan")],
)
def test_stale_weights_are_refused(kit, file, old, new):
    (kit / file).write_text((kit / file).read_text().replace(old, new))
    with pytest.raises(mfhpc.StudyError, match=r"trained for another.*python train\.py"):
        mfhpc.load(kit / "network.toml")


def test_only_the_networks_study_needs_the_weights(kit):
    (kit / "weights.py").unlink()
    mfhpc.load(kit / "study.toml")
    with pytest.raises(mfhpc.StudyError, match=r"is missing.*python train\.py"):
        mfhpc.load(kit / "network.toml")


def test_a_retrained_network_is_a_changed_model(kit):
    before = describe(mfhpc.load(kit / "network.toml"))["models"]
    train(kit, 20, 5)
    study = mfhpc.load(kit / "network.toml")
    now = describe(study)["models"]
    found = [change for m in now for change in model_changes(study, m, before[m], now[m])]
    assert found == ["models.network: the file weights.py has changed"]
