"""Whatever a study file holds, reading it gives a study or a `StudyError`."""

import copy
import json
import random
import tomllib

import numpy as np
import pytest

import mfhpc
from mfhpc.cli.inputs import describe_inputs
from mfhpc.study import cautions
from mfhpc.study.description import describe
from tests.support import write

STUDY = """
title = "Wall"
seed = 1
inputs.c = 2
inputs.a = { distribution = "lognormal", mean = 3, cov = 0.1, shift = 1, unit = "m" }
inputs.g = { distribution = "gumbel", data = "wind.csv", column = "gust" }
inputs.n = { distribution = "discrete", values = [0, 1], probabilities = [0.7, 0.3] }
inputs.t = { distribution = "normal", mean = "a + c", std = 1, lower = 0, size = 2 }
inputs.y = { expression = "a * sum(t)" }
correlation = { kind = "pearson", names = ["a", "g"], matrix = [[1, 0.3], [0.3, 1]] }
models.hf = { command = ["echo", "{{y}}"], fails_above = 9, fails_below = 1, cost = 1 }
method = { name = "mc", lookahead = 3 }
budget = { total = 100 }
"""
WORDS = """normal weibull beta uniform triangular gamma exponential constant discrete scipy.poisson
    scipy.t scipy. a t y 1/0 a**999 t[5] wind.csv . spearman lower upper size std mean value data
    expression pairs outputs distribution log_mean shape mu reuse python"""
VALUES = [
    *(0, 1, -1, 0.5, 3, 1e308, -1e308, 1e-320, 10**400, float("inf"), float("nan"), True),
    *("", "\0", "x" * 5000, [], [1, 2], [[]], ["a", "n"], [["a", "n", 0.5]], {}, {"a": {}}),
    *WORDS.split(),
]


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


def places(holder):
    for key in list(holder) if isinstance(holder, dict) else range(len(holder)):
        yield holder, key
        if isinstance(holder[key], dict | list):
            yield from places(holder[key])


def mutated(rng):
    tables = tomllib.loads(STUDY)
    for _ in range(rng.randint(1, 3)):
        (holder, key), way = rng.choice(list(places(tables))), rng.random()
        if way < 0.15:
            del holder[key]
        else:
            key = rng.choice(WORDS.split()) if way < 0.35 and isinstance(holder, dict) else key
            holder[key] = copy.deepcopy(rng.choice(VALUES))
    return "\n".join(f"{json.dumps(key)} = {toml(value)}" for key, value in tables.items())


def reads(folder, text):
    try:
        study = mfhpc.load(write(folder / "study.toml", text))
        x = study.inputs.to_physical(np.zeros((1, study.inputs.dim)))
    except mfhpc.StudyError as error:
        assert "study.toml" in str(error)
        return False
    assert np.isfinite(x).all(), text
    json.dumps([describe(study), cautions.of_study(study), describe_inputs(study.inputs)])
    return True


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_mutated_studies(tmp_path):
    write(tmp_path / "wind.csv", "gust\n21\n25.5\n23\n31\n")
    rng = random.Random(0)
    assert reads(tmp_path, STUDY)
    assert sum(reads(tmp_path, mutated(rng)) for _ in range(250)) > 5


@pytest.mark.parametrize(
    "text", ["a = " + "[" * 5000, "a" + ".a" * 2000 + " = 1", "seed = " + "9" * 5000], ids=len
)
def test_monstrous_files(tmp_path, text):
    assert not reads(tmp_path, text)
