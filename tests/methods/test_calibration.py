"""Every method's bias, claimed variance and coverage, against a closed form.

`python -m benchmarks.mutations` plants mistakes in the estimators, to show that these notice.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from mfhpc import methods
from mfhpc.methods import telescoping
from mfhpc.methods.auto.loop import ActiveLearning
from mfhpc.methods.mc import MonteCarlo
from mfhpc.sampling.estimate import Estimate
from tests.methods.calibration import estimate, faults
from tests.support import study_of, vectorised

SEEDS = {"auto": 100, "kde-ais": 200}  # These fit surrogates. All others have 200.
CHAINS = {"thin": 2, "chains": 24}  # few, wide steps take least time
QUICK = {"cvis": CHAINS, "e-acv": CHAINS, "l-bf-is": {**CHAINS, "gradient": "none"}}


def estimates(name, budget=500, index=1.9, error=0.15, lf_cost=0.05, ripple=2, noise=0, **options):
    """On a plane at this reliability index. LF is cautious, and wrong by up to twice `error`.

    `noise` is the spread of a scatter in HF that no model can learn.
    """

    def plane(x):
        return index - (0.8 * x[:, 0] + 0.6 * x[:, 1])

    def high(x):
        return plane(x) + noise * special.ndtri(np.clip(1e6 * x[:, 0] % 1, 1e-9, 1 - 1e-9))

    def low(x):
        return plane(x) - error + error * np.sin(ripple * x[:, 1])

    models = vectorised(high), vectorised(low, lf_cost)
    table = {"name": name, **QUICK.get(name, {}), **options}
    seeds = range(SEEDS.get(name, 200))
    results = [estimate(study_of(*models, table, budget, seed=seed)) for seed in seeds]
    return results, special.ndtr(-index / np.hypot(1, noise))


@pytest.mark.parametrize("method", methods.METHODS)
def test_every_method(method, monkeypatch):
    # A surrogate learns a plane exactly, and overstates its tiny error there. So the pool is kept
    # small enough to make up the variance. tests/methods/auto checks the term of the HF runs.
    monkeypatch.setattr(ActiveLearning, "settings", replace(ActiveLearning.settings, final_size=0))
    # The cov of regression-fusion holds only where LF scatters evenly about a line.
    ripple = 200 if method == "regression-fusion" else 2
    budget = 30 if method in SEEDS else 500
    assert not faults(*estimates(method, budget, ripple=ripple), methods.find_method(method).biased)


# A variance has several terms, and a mistake in one shows only where that term is the largest.
FEW_HF = {"budget": {"total": 400, "n_e": 12_000, "n_q": 200}, "error": 0.4, "lf_cost": 0.005}
FEW_LF = {"budget": {"total": 500, "n_e": 1500, "n_q": 300}, "error": 0.05}
TERMS = {
    "cvis alpha": ("cvis", FEW_HF),
    "cvis p_l": ("cvis", FEW_LF),
    "e-acv chains": ("e-acv", FEW_HF),
    "mfis constant": ("mfis", {"density": "logistic", **CHAINS, **FEW_LF}),
    "l-bf-is chains": ("l-bf-is", FEW_HF),
    "l-bf-is constant": ("l-bf-is", FEW_LF),
    "mfmc lf": ("mfmc", {"budget": {"total": 2000, "r": 3}, "index": 1, "error": 0.01}),
    "mfmc hf": ("mfmc", {"index": 1, "error": 0.3, "lf_cost": 0.005}),
    "subset levels": ("subset", {"budget": 4000, "index": 3.3}),
}


@pytest.mark.parametrize("term", TERMS)
def test_each_term_of_a_variance(term):
    method, problem = TERMS[term]
    assert not faults(*estimates(method, **problem))


def test_selective_refinement_with_a_band_that_is_too_narrow(monkeypatch):
    monkeypatch.setattr(telescoping, "_band", lambda g: [-0.1, 0.0])
    assert not faults(*estimates("telescoping", 1000, error=0.3, selective=True))


def scaled(probability=1.0, variance=1.0, interval=1.0):
    class Wrong(MonteCarlo):
        def estimate(self):
            right = super().estimate()
            p = right.probability * probability
            of_p = p * (1 - p) / self.stream.seen
            ends = Estimate.from_variance(p or 1e-9, of_p * interval**2).interval
            return replace(right, probability=p, cov=right.cov * variance**0.5, interval=ends)

    return Wrong


@pytest.mark.parametrize(
    ("wrong", "fault"),
    [
        (scaled(probability=1.12), "bias"),
        (scaled(variance=0.5), "variance"),
        (scaled(variance=2.5), "variance"),
        (scaled(interval=0.7), "coverage"),
    ],
)
def test_wrong_statistics_are_rejected(wrong, fault, monkeypatch):
    monkeypatch.setattr(methods, "find_method", lambda name: wrong)
    assert fault in faults(*estimates("mc"))
