"""Small campaigns, and a reader for their reports."""

from html.parser import HTMLParser

import numpy as np

import mfhpc
from mfhpc.report.page import write_report
from tests.support import NORMAL, study_of, vectorised

ALPHA = np.array([0.8, -0.5, 0.3, 0.02**0.5])
HOSTILE = '<script>alert("$\\frac$")</script>&'
MESSAGE = '<img src=x onerror="alert(1)"> diverged'


def plane_study(method, budget, dim=6, index=3.0):
    hf = vectorised(lambda x: index - x[:, :4] @ ALPHA)
    lf = vectorised(lambda x: index - 0.2 - x[:, :4] @ ALPHA + 0.3 * x[:, 4], cost=0.02)
    return study_of(hf, lf, method, budget, dim)


def _frame(x):
    wind, _, strength, height = x.T
    return np.column_stack([wind * height, 5 - strength])


def frame_study(method="mc", budget=8000, **keys):
    """Two modes with one input each, and an idle input that is correlated with the wind."""
    wind = {"distribution": "normal", "mean": 20, "cov": 0.1, "unit": "kN"}
    inputs = {"wind": wind, "idle": NORMAL, HOSTILE: NORMAL, "height": 1.0}
    outputs = {"drift": {"fails_above": 24}, "stress": {"fails_above": 7.2}}
    correlation = {"kind": "spearman", "pairs": [["wind", "idle", 0.7]]}
    questions = {"output": "drift", "limits": [23.45, 90], "probabilities": [0.1]}
    models = {"hf": vectorised(_frame, outputs=outputs)}
    return mfhpc.Study(
        inputs, models, method, budget, 1, correlation, **{"questions": questions} | keys
    )


class Page(HTMLParser):
    """A campaign's report, freshly written."""

    def __init__(self, folder):
        super().__init__()
        self.file = write_report(mfhpc.open(folder))
        self.tags, self.attributes, self._texts = set(), [], []
        self.feed(self.file.read_text())
        self.text = " ".join("".join(self._texts).split())
        self.plots = [value for name, value in self.attributes if name == "aria-label"]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes
        self._texts.append(" " * (tag in ("td", "th", "dd", "dt")))

    def handle_data(self, data):
        self._texts.append(data)
