import numpy as np
import pytest
from scipy import special, stats

import mfhpc
from mfhpc.simulators import Run
from mfhpc.study.inputs.joint import Inputs
from tests.support import NORMAL, vectorised, write

SHARES = (np.arange(499) + 0.37) / 499


def table(values, probabilities):
    return {"distribution": "discrete", "values": values, "probabilities": probabilities}


@pytest.mark.parametrize(
    ("spec", "distribution"),
    [
        (
            table([5, 1, 2, 9], [0.25, 0.5, 0.25, 0]),
            stats.rv_discrete(values=([1, 2, 5], [0.5, 0.25, 0.25])),
        ),
        ({"distribution": "discrete", "values": [1, 2, 3, 4]}, stats.randint(1, 5)),
        ({"distribution": "scipy.poisson", "mu": 2}, stats.poisson(2)),
        ({"distribution": "scipy.poisson", "mu": 1e6}, stats.poisson(1e6)),
        ({"distribution": "scipy.geom", "p": 0.1, "lower": 4.5}, stats.geom(0.1, loc=4)),
        ({"distribution": "scipy.dlaplace", "a": 0.5}, stats.dlaplace(0.5)),
        (stats.binom(10, 0.3, loc=0.5), stats.binom(10, 0.3, loc=0.5)),
        (
            stats.rv_discrete(values=([1, 7], [0.1, 0.9])),
            stats.rv_discrete(values=([1, 7], [0.1, 0.9])),
        ),
    ],
)
def test_states_have_their_probabilities(spec, distribution):
    inputs = Inputs({"n": spec})
    x = inputs.to_physical(special.ndtri(SHARES[:, None]))
    np.testing.assert_array_equal(x[:, 0], distribution.ppf(SHARES))
    assert inputs.distributions["n"].moments() == pytest.approx(
        (distribution.mean(), distribution.std())
    )
    u, possible = inputs.to_normal(np.vstack([x, [[-0.25]]]))
    assert possible[:-1].all() and not possible[-1]
    np.testing.assert_array_equal(inputs.to_physical(u[:-1]), x)


def test_the_far_tail_of_a_count():
    x = Inputs({"n": stats.poisson(2)}).to_physical(np.array([[10.0]]))[0, 0]
    assert stats.poisson(2).sf(x) <= special.ndtr(-10) < stats.poisson(2).sf(x - 1)


@pytest.mark.parametrize(
    ("spec", "told"),
    [
        (table([0, 1], [0.9, 0.2]), "add up to 1.1"),
        (table([0, 1], [98, 2]), "0.02 for 2 %"),
        (table([0, 1], [1]), "one for each"),
        (table(["up", "down"], [0.5, 0.5]), "Number the states"),
        (table([], []), "list of numbers"),
        ({"distribution": "scipy.poisson", "mu": -1}, "outside what poisson allows"),
        ({"distribution": "scipy.poisson", "mu": 1, "upper": -1}, "no probability"),
        ({"distribution": "scipy.randint", "low": 0, "high": 1e12}, "states that matter"),
    ],
)
def test_bad_tables(spec, told):
    with pytest.raises(mfhpc.StudyError, match=told):
        Inputs({"n": spec})


INTEGERS = {
    "n": table([3, 4], [0.9, 0.1]),
    "t": table([8.0, 10.0], [0.9, 0.1]),
    "k": {"distribution": "scipy.poisson", "mu": 2, "size": 2},
    "m": {"expression": "2 * n + round(t / 3)"},
    "c": 7,
}


@pytest.mark.parametrize(
    ("placeholder", "text"),
    [
        ("{{n}} {{k}} {{k[1]}} {{m}} {{n + 1}} {{n ** 2}} {{t > 1}}", "3 2 2 2 9 4 9 1"),
        ("{{n:4}}|{{n:.2f}}", "   3|3.00"),
        (
            "{{t}} {{c}} {{n / 3}} {{n * 1.0}} {{n ** -1 * 3}} {{sqrt(m)}}",
            "8.0 7.0 1.0 3.0 1.0 3.0",
        ),
    ],
)
def test_whole_numbers_reach_a_deck_as_such(tmp_path, placeholder, text):
    write(tmp_path / "deck.txt", placeholder)
    hf = mfhpc.Model(command=["cat", "deck.txt"], templates=["deck.txt"], directory=tmp_path)
    study = mfhpc.Study(INTEGERS, {"hf": hf}, "mc", 10)
    run = Run(study.inputs.to_physical(np.zeros((1, 4)))[0], folder=tmp_path / "run")
    study.simulators["hf"].stage(run)
    assert (run.folder / "deck.txt").read_text() == text


def test_whole_numbers_reach_a_dakota_driver_as_such(tmp_path):
    hf = mfhpc.Model(dakota_driver=["true"], directory=tmp_path)
    study = mfhpc.Study(INTEGERS, {"hf": hf}, "mc", 10)
    run = Run(study.inputs.to_physical(np.zeros((1, 4)))[0], folder=tmp_path)
    study.simulators["hf"].prepare(run)
    lines = [line.split() for line in (tmp_path / "params.in").read_text().splitlines()]
    assert lines[1:3] == [["3", "n"], ["8.0000000000000000e+00", "t"]]


RARE = 1e-5


def overload(x):
    """97 % of its failures are in a state to which nothing else in the response points."""
    return 5 - x[:, :10].sum(axis=1) / 10**0.5 - 6 * x[:, 10]


def rare_study(method, budget, seed, hf=overload):
    inputs = {"z": {**NORMAL, "size": 10}, "crane": table([0, 1], [1 - RARE, RARE])}
    models = {"hf": vectorised(hf)}
    if method == "cvis":
        models["lf"] = vectorised(lambda x: hf(x) - 0.1, 0.01)
    return mfhpc.Study(inputs, models, method, budget, seed)


@pytest.mark.parametrize(
    ("method", "budget", "seeds"), [("subset", 10_000, 6), ("cvis", 400, 2), ("auto", 150, 1)]
)
def test_a_rare_state_is_found(method, budget, seeds):
    truth = RARE * special.ndtr(1) + special.ndtr(-5)
    found = [mfhpc.run(rare_study(method, budget, s)).probability / truth for s in range(seeds)]
    assert min(found) > 0.25 and np.mean(found) == pytest.approx(1, abs=0.3)


def test_a_rare_state_is_found_where_nothing_else_moves_the_response():
    studies = (rare_study("subset", 10_000, s, lambda x: 0.5 - x[:, 10]) for s in range(5))
    assert np.mean([mfhpc.run(s).probability for s in studies]) == pytest.approx(RARE, rel=0.4)


def test_a_rare_state_between_common_ones_lies_in_a_tail_unless_it_is_correlated():
    spec, u = {"n": table([1, 2, 3], [0.6 - RARE, RARE, 0.4]), "z": NORMAL}, np.zeros((3, 2))
    u[:, 0] = special.ndtri([0.6 - 1.5 * RARE, 1 - 1.01 * RARE, 1 - 0.99 * RARE])
    inputs, correlated = Inputs(spec), Inputs(spec, [["n", "z", 0.5]])
    x = inputs.to_physical(u)
    assert x[:, 0].tolist() == [1, 3, 2]
    np.testing.assert_array_equal(inputs.to_physical(inputs.to_normal(x)[0]), x)
    assert correlated.to_physical(u)[:, 0].tolist() == [1, 3, 3]
    assert inputs.describe() == correlated.describe()


def test_a_state_that_was_missed_is_told():
    result = mfhpc.run(rare_study("cross-entropy", 3000, 1))
    assert result.interval[1] < RARE / 5
    assert any("crane = 1" in text and "1.00e-05 higher" in text for text in result.warnings)
