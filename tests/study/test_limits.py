import numpy as np
import pytest
from scipy import special

import mfhpc
from mfhpc.campaign.core.graph import Graph
from tests.support import NORMAL, study_of, vectorised

BAND = {"fails_below": -1, "fails_above": 2}


def test_a_band_has_two_margins_as_smooth_as_the_output():
    model, values = mfhpc.Model(abs, **BAND), np.array([[-3.0], [0], [1.5], [2]])
    assert model.limit_state.margins(values).tolist() == [[5, -2], [2, 1], [0.5, 2.5], [0, 3]]
    assert model.limit_state(values).tolist() == [-2, 1, 0.5, 0]
    assert model.limits[0].signs(values[:, 0]).tolist() == [1, 1, -1, -1]
    assert len(Graph(study_of(model)).limit_state("hf").sides) == 2


@pytest.mark.parametrize(
    ("fails_when", "failed"), [("any", [1, 1, 1, 1, 0]), ("all", [1, 1, 0, 0, 0])]
)
def test_a_band_among_several_outputs(fails_when, failed):
    model = mfhpc.Model(abs, outputs={"a": BAND, "b": {"fails_above": 5}}, fails_when=fails_when)
    values = np.array([[-2.0, 6], [3, 6], [0, 6], [3, 0], [0, 0]])
    assert (model.limit_state(values) <= 0).tolist() == failed


@pytest.mark.parametrize("fails_when", ["any", "all"])
def test_the_answers_of_a_band_among_several_outputs(tmp_path, fails_when):
    outputs = {"a": BAND, "b": {"fails_above": 0.5}}
    models = {"hf": vectorised(lambda x: x, outputs=outputs, fails_when=fails_when)}
    inputs = {"x": {**NORMAL, "size": 2}}
    result = mfhpc.run(mfhpc.Study(inputs, models, "mc", 20_000), tmp_path)
    a, b = special.ndtr(-1) + special.ndtr(-2), special.ndtr(-0.5)
    assert result.probability == pytest.approx(a * b if fails_when == "all" else a + b - a * b, 0.1)
    assert result.modes["a"]["probability"] == pytest.approx(a, 0.05)
    assert list(mfhpc.open(tmp_path).sample["output"].values) == ["a", "b"]
    if fails_when == "all":
        with pytest.raises(mfhpc.StudyError, match="Ask about another output"):
            mfhpc.Study(inputs, models, "mc", 100, questions={"output": "a", "limits": [3]})
