import numpy as np
import pytest

import mfhpc
from tests.report.samples import HOSTILE, MESSAGE, frame_study, plane_study
from tests.support import NORMAL, Unruly, vectorised


@pytest.fixture(scope="session")
def cvis(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cvis")
    mfhpc.run(plane_study("cvis", 500), folder)
    return folder


@pytest.fixture(scope="session")
def frame(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frame")
    mfhpc.run(frame_study(), folder)
    return folder


def _awkward(x):
    if x[0] < -1.5:
        raise ValueError(f"{MESSAGE} at {x[0]:.5f}")
    return np.array([x[0] + x[3], -x[1]])


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    """Hostile names, a constant, two outputs, errors, and a pause half way."""
    folder = tmp_path_factory.mktemp("awkward")
    inputs = {HOSTILE: NORMAL, "=1+1": NORMAL, "g": 9.81, "温度" + "w" * 150: NORMAL}
    outputs = {"@peak": {"fails_above": 1.5}, "sag": {"fails_below": -2}}
    models = {
        "hf": mfhpc.Model(_awkward, cost=1, outputs=outputs),
        "lf": vectorised(lambda x: x[:, 0] + x[:, 3], cost=0.05, fails_above=1.4),
    }
    study = mfhpc.Study(inputs, models, "mfmc", 400, 1)
    assert Unruly(1, pause_after=30).run(study, folder).status == "paused"
    mfhpc.run(study, folder)
    return folder
