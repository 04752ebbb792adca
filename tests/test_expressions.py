import math
import pickle
import random

import numpy as np
import pytest

from mfhpc import StudyError
from mfhpc.expressions import Expression

SIZES = {"a": None, "b": None, "z": 3, "lambda": None, "µ": None}
A, B, Z = np.array([1.0, -2.0]), np.array([4.0, 0.5]), np.array([[1.0, 2, 6], [3, -4, 1]])
VALUES = {"a": A, "b": B, "z": Z, "lambda": B, "µ": A}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("pi * b ** 2 / 4", [4 * math.pi, math.pi / 16]),
        ("-b ** 2 + 1.e1 + log(e)", [-5, 10.75]),
        (" 7 // 2 +\n 7 % 2", [4, 4]),
        ("lambda * µ + A", [5, -3]),
        ("z[2] - z[0]", [5, -2]),
        ("sum(z) + mean(z) + min(z) + MAX(abs(z))", [19, 0]),
        ("max(a, 0, -b)", [1, 0]),
        ("a * z", [[1, 2, 6], [-6, 8, -2]]),
        ("where(a > 0, sqrt(a), 9)", [1, 9]),
        ("b if 0 < a <= 1 else -b", [4, -0.5]),
        ("(a > 0 and sqrt(a) == 1) + (not a or b != 4)", [1, 1]),
        ("degrees(atan2(b, b))", [45, 45]),
    ],
)
def test_values(text, value):
    expression = pickle.loads(pickle.dumps(Expression(text, SIZES)))
    assert expression(VALUES) == pytest.approx(np.array(value))


def test_it_tells_its_names_and_size():
    expression = Expression("B * z + pi * B", SIZES)
    assert (expression.names, expression.size) == (("b", "z"), 3)
    assert Expression("z[0]", SIZES).size is None


def test_an_input_comes_before_a_constant_but_only_in_its_own_case():
    assert Expression("2 * e", {"e": None})({"e": A}).tolist() == [2, -4]
    with pytest.raises(StudyError, match="the constant e or the input E"):
        Expression("2 * e", {"E": None})
    with pytest.raises(StudyError, match="'E', which is not an input"):
        Expression("2 * E", SIZES)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("__import__('os')", "cannot hold"),
        ("open(a)", "not a function"),
        ("a.real", "not arithmetic"),
        ("z[0](a)", "not arithmetic"),
        ("[a, b]", "not arithmetic"),
        ("a << 2", "not arithmetic"),
        ("max(a, key=b)", "not arithmetic"),
        ("1j", "not arithmetic"),
        ("", "not arithmetic"),
        ("a # b", "cannot hold '#'"),
        ("a ^ 2", r"Write \*\*"),
        ("lamda", "Did you mean 'lambda'"),
        ("z[3]", "from 0 to 2"),
        ("z[a]", "from 0 to 2"),
        ("a[0]", "of a scalar"),
        ("z + y", r"sizes \[2, 3\]"),
        ("sum(a)", "one vector"),
        ("sqrt(a, b)", "Give it 1"),
        ("1e999", "too large"),
        pytest.param("9" * 400, "too large", id="digits"),
        pytest.param("a+" * 1000 + "a", "longer than", id="long"),
        pytest.param("-" * 1900 + "a", "deep|not arithmetic", id="deep"),
        pytest.param("(" * 900 + "a" + ")" * 900, "not arithmetic", id="brackets"),
        (3, "not text"),
    ],
)
def test_bad_text(text, told):
    with pytest.raises(StudyError, match=told):
        Expression(text, {**SIZES, "y": 2})


@pytest.mark.parametrize(
    "text",
    ["9 ** 9 ** 9 ** b", "1 / (a + 2)", "log(a) > 0", "where(sqrt(a), 1, 2)", "max(a**b, 0)"],
)
def test_an_undefined_value_is_an_error_that_names_the_point(text):
    with pytest.raises(StudyError, match=r"undefined or too large at [ab] = (4|-2)\.0"):
        Expression(text, SIZES)(VALUES)


def random_text(rng, depth):
    if not depth:
        return rng.choice(["a", "b", "z[1]", "2.5", "pi"])
    forms = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "-{}", "({})", "min({}, {})", "atan({})"]
    form = rng.choice([*forms, "({} if a < b * a else {})", "abs({}) ** 0.5"])
    return form.format(*(random_text(rng, rng.randrange(depth)) for _ in range(2)))


def test_fuzzed_arithmetic_agrees_with_python():
    rng = random.Random(0)
    for _ in range(500):
        text = random_text(rng, 5)
        points = zip(A.tolist(), B.tolist(), Z.tolist(), strict=True)
        try:
            right = [eval(text, {**vars(math), "a": a, "b": b, "z": z}) for a, b, z in points]
        except ZeroDivisionError:
            continue
        assert Expression(text, SIZES)(VALUES) == pytest.approx(right), text


def test_any_text_gives_a_value_or_a_study_error():
    rng, good = random.Random(1), 0
    words = "a z 1 0 ** // if else not and in sum( where( max( 1e308 _0 None ... 0x1 1_0 z[ é ²"
    pieces = [*words.split(), *"+-*/%()[],.<=! \n\0\ud800"]
    for _ in range(10_000):
        try:
            value = Expression("".join(rng.choices(pieces, k=rng.randint(1, 6))), SIZES)(VALUES)
        except StudyError:
            continue
        assert len(value) == 2 and np.isfinite(value).all()
        good += 1
    assert good > 200
