"""The bias, claimed variance and coverage of `auto`, on each kind of pool and after a handover.

HF has a scatter that no surrogate can learn, so its runs make up most of the variance.
`python -m benchmarks.mutations` plants mistakes in each pool, to show that these tests notice.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from mfhpc.methods.auto.loop import ActiveLearning
from tests.conftest import QUICK
from tests.methods.calibration import estimate, faults
from tests.support import study_of, vectorised

INDEX, NOISE, SEEDS = 1.5, 0.3, 100
TRUTH = special.ndtr(-INDEX / np.hypot(1, NOISE))


def plane(x):
    return INDEX - (0.8 * x[:, 0] + 0.6 * x[:, 1])


def high(x):
    return plane(x) + NOISE * special.ndtri(np.clip(1e6 * x[:, 0] % 1, 1e-9, 1 - 1e-9))


def check(lf, budget, summary, seeds=SEEDS):
    studies = (study_of(vectorised(high), lf, "auto", budget, seed=seed) for seed in range(seeds))
    results = list(map(estimate, studies))
    assert all(summary in result.diagnostics["summary"] for result in results)
    assert not faults(results, TRUTH)
    assert np.median([result.diagnostics["variance_share"]["hf"] for result in results]) > 0.7


def test_a_pool_without_lf_runs():
    check(None, 120, "on the inputs alone chose the runs of hf.")


@pytest.mark.shipped_settings
def test_the_shipped_settings():
    check(None, 120, "on the inputs alone chose the runs of hf.")


# A fixed r keeps the LF model's own runs in use, and so no emulator takes their place.
WITH_LF = vectorised(lambda x: plane(x) - 0.1, 0.001), {"total": 140, "n_q": 120, "r": 120}


def test_a_pool_with_lf_runs():
    check(*WITH_LF, "on the inputs and lf chose the runs of hf.")


def test_a_pool_of_chains(monkeypatch):
    monkeypatch.setattr("mfhpc.methods.auto.lf.exploration.is_diffuse", lambda *_: True)
    check(vectorised(lambda x: plane(x) + 0.3, 0.001), WITH_LF[1], "Markov chains on lf")


def test_the_handover(monkeypatch):
    dim, index = 40, 3.4
    monkeypatch.setattr(ActiveLearning, "settings", replace(QUICK, most_coordinates=dim - 1))
    model = vectorised(lambda x: index - np.abs(x).max(axis=1))
    results = [estimate(study_of(model, None, "auto", 3000, dim, seed)) for seed in range(SEEDS)]
    assert all("subset simulation on hf" in result.diagnostics["summary"] for result in results)
    assert not faults(results, 1 - (1 - 2 * special.ndtr(-index)) ** dim)
