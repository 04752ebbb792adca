import numpy as np
import pytest
from scipy import special, stats

import mfhpc
from mfhpc.study.inputs.joint import Inputs
from tests.support import NORMAL

UNIFORM = {"distribution": "uniform", "lower": 0, "upper": 1}
COIN = {"distribution": "discrete", "values": [0, 1]}


def lognormal(cov):
    return {"distribution": "lognormal", "mean": 1, "cov": cov}


def normal_rho(a, b, rho, kind="pearson"):
    return Inputs({"a": a, "b": b}, {"kind": kind, "pairs": [["a", "b", rho]]}).pairs[0][2]


@pytest.mark.parametrize("rho", [0.7, -0.3, 0.01])
@pytest.mark.parametrize(
    ("a", "b", "kind", "exact"),
    [
        (
            lognormal(1),
            lognormal(2),
            "pearson",
            lambda r: np.log1p(2 * r) / np.sqrt(np.log(2) * np.log(5)),
        ),
        (NORMAL, lognormal(0.5), "pearson", lambda r: r * 0.5 / np.sqrt(np.log(1.25))),
        (UNIFORM, UNIFORM, "pearson", lambda r: 2 * np.sin(np.pi * r / 6)),
        (NORMAL, COIN, "pearson", lambda r: r * np.sqrt(np.pi / 2)),
        (COIN, COIN, "pearson", lambda r: np.sin(np.pi * r / 2)),
        (lognormal(2), stats.cauchy(), "spearman", lambda r: 2 * np.sin(np.pi * r / 6)),
        (lognormal(2), COIN, "spearman", lambda r: np.sqrt(2) * np.sin(np.pi * r / 12**0.5)),
        (lognormal(1), lognormal(2), "normal", lambda r: r),
    ],
)
def test_closed_forms(a, b, kind, exact, rho):
    assert normal_rho(a, b, rho, kind) == pytest.approx(exact(rho), rel=1e-9)


def test_a_matrix_is_what_samples_have():
    table = {
        "g": stats.gumbel_r(),
        "c": 1,
        "n": stats.poisson(1),
        "w": {**lognormal(0.5), "size": 2},
    }
    matrix = np.array([[1, 0.5, -0.3, 0], [0.5, 1, 0, 0.2], [-0.3, 0, 1, 0.6], [0, 0.2, 0.6, 1]])
    u = special.ndtri(stats.qmc.Sobol(4, seed=0).random(2**16) + 2.0**-32)
    for kind, names in (("pearson", {"names": ["G", "n", "w"]}), ("Spearman", {})):
        x = Inputs(table, {"kind": kind, "matrix": matrix, **names}).to_physical(u)[:, [0, 2, 3, 4]]
        seen = np.corrcoef(x.T) if kind == "pearson" else stats.spearmanr(x).statistic
        np.testing.assert_allclose(seen, matrix, atol=0.002)


@pytest.mark.parametrize(
    ("table", "told"),
    [
        ({"kind": "pearson", "pairs": [["a", "b", -0.6]]}, r"only between -0\.5 and 1 \(got -0\.6"),
        ({"kind": "pearson", "pairs": [["a", "t", 0.2]]}, 'kind = "spearman"'),
        ({"pairs": [["a", "b", 1]]}, "b = { expression ="),
        ({"names": ["a", "b"], "matrix": [[1, -1], [-1, 1]]}, "b = { expression ="),
        ({"names": ["a", "b"], "matrix": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        ({"names": ["a", "b"], "matrix": [[4, 1], [1, 9]]}, "not covariances"),
        ({"names": ["a", "a"], "matrix": [[1, 0], [0, 1]]}, "twice"),
        ({"matrix": [[1, 0], [0, 1]]}, "must have 4 rows"),
        ({"names": ["a", "b"]}, "matrix: is missing"),
        ({"kind": "person", "pairs": []}, "Did you mean 'pearson'"),
        ([["a", "b", 0.9], ["a", "t", 0.9], ["b", "t", -0.9]], "not positive definite"),
        ([["a", "sum", 0.5]], "no random input"),
        ([["b", "given", 0.5]], "given depends on a"),
    ],
)
def test_bad_tables(table, told):
    inputs = {"a": lognormal(1), "b": lognormal(1), "t": stats.t(2), "sum": {"expression": "a + b"}}
    with pytest.raises(mfhpc.StudyError, match=told):
        Inputs(inputs | {"given": {**NORMAL, "mean": "a"}}, table)
