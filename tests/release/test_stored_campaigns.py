"""Campaigns that earlier releases stored must open whole, and finish."""

import tarfile

import numpy as np
import pytest
from scipy import special

import mfhpc
from tests.release.format_1 import ARCHIVE, BUDGETS


@pytest.mark.parametrize("method", BUDGETS)
def test_format_1(tmp_path, method):
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(tmp_path, filter="data")
    out = tmp_path / f"{method}-campaign"
    stored = mfhpc.open(out)
    before = stored.evaluations["hf"]
    n = before.sizes["evaluation"]
    assert stored.result.status == "paused"
    assert n > stored.snapshot.tables.committed["rows"]["hf"] > 0
    np.testing.assert_array_equal(before["response"], before["x"][:, 0] - before["x"][:, 1])

    result = mfhpc.run(tmp_path / f"{method}.toml", out)
    after = mfhpc.open(out).evaluations["hf"]
    assert result.status == "finished"
    assert result.probability == pytest.approx(special.ndtr(-2), rel=3 * result.cov)
    assert 0.9 * BUDGETS[method] < result.spent <= BUDGETS[method]
    np.testing.assert_array_equal(after["x"][:n], before["x"])
    assert len(np.unique(after["x"].round(9), axis=0)) == result.calls["hf"] > n
