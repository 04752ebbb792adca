"""Slips that engineers make, and the fix that each message must name."""

import numpy as np
import pytest
from scipy import stats

import mfhpc
from tests.support import NORMAL, vectorised

INPUTS = {"k": 2, "a": NORMAL, "z": {**NORMAL, "size": 2}, "twice": {"expression": "2 * a"}}


def study(x=NORMAL, **keys):
    return mfhpc.Study(
        {**INPUTS, "x": x}, {"hf": vectorised(lambda x: x[:, -1])}, budget=50, **keys
    )


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        *(({"x": {**NORMAL, "std": t}}, "0.07 for 7 %") for t in ("7 %", "3e2 MPa", "0,5")),
        ({"x": {"distribution": "lognormal", "median": 3}}, "It is not the mean"),
        ({"x": {"distribution": "poisson", "mu": 3}}, '"scipy.poisson"'),
        ({"x": {**NORMAL, "column": "gust"}}, "Add the file"),
        ({"x": {**NORMAL, "std": "abs(a)"}}, r"\(got 0\). It is so at a = 0"),
        ({"correlation": np.eye(3)}, "under the key `matrix`"),
        ({"correlation": {"matrix": {"a": [1]}}}, "list of rows"),
        ({"correlation": ["a", "x", 0.3]}, r"like \[\["),
        ({"correlation": [["z", "x", 0.3]]}, "is a vector"),
        ({"correlation": [["twice", "x", 0.3]]}, "derived from"),
        ({"x": {}, "questions": {"limitz": 1, "sweep": {}}}, "(?s)inputs.x.*sweep.input.*limitz"),
        (
            {"x": {**NORMAL, "std": "k"}, "questions": {"sweep": {"input": "k", "values": [1, 0]}}},
            "sweep.values: k = 0 does not suit .* inputs.x.std",
        ),
    ],
)
def test_the_message_names_the_fix(keys, told):
    with pytest.raises(mfhpc.StudyError, match=told):
        study(**keys)


def test_a_table_as_the_distribution_keeps_its_meaning():
    cut = study({"distribution": NORMAL, "lower": 0}).inputs.distributions["x"]
    assert cut.moments()[0] == pytest.approx(stats.halfnorm.mean())
    result = mfhpc.run(study({"distribution": {**NORMAL, "lower": 0}}, method="mc"))
    assert result.probability > 0.2 and any("do not hold" in text for text in result.warnings)
