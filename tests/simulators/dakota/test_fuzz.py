import contextlib
import random

import pytest

from mfhpc.simulators import SimulationError
from mfhpc.simulators.dakota import read_results
from tests.simulators.growth import assert_linear

STYLES = [repr, "{:.17E}".format, "{:+26.17e}".format, lambda v: f"{v:.17E}".replace("E", "D")]
JUNK = ["FAIL", "****", "0,5", "1.5e", "[", "7", "1.2.3", "E+03", "-,5"]


def results(rng):
    """The responses, their values, and a line for each as a driver might write it."""
    names = rng.sample(["mass", "Stress", "u_1", "2nd_mode", "e"], rng.randint(1, 5))
    values = [rng.gauss() * 10.0 ** rng.randint(-200, 200) for _ in names]
    labels = rng.choice([names, [name.upper() for name in names], [""] * 5, ["f"] * 5])
    lines = [f"{rng.choice(STYLES)(v)} {label}" for v, label in zip(values, labels, strict=False)]
    if labels is names:
        rng.shuffle(lines)
    return names, values, lines


def test_every_way_to_write_results_gives_their_values(tmp_path):
    rng, path = random.Random(1), tmp_path / "results.out"
    for _ in range(200):
        names, values, lines = results(rng)
        lines += rng.sample(["[ 1 2 ]", "[[ 1 2\n 3 4 ]]", "", "\n # 5 [done"], rng.randint(0, 3))
        text = rng.choice(["\n", "\r\n", "\t", " \n\n"]).join(lines)
        path.write_text(text.replace("[done", "[done\n"), rng.choice(["utf-8-sig", "utf-16"]))
        assert read_results(path, names) == values, text


def test_damaged_results_give_their_values_or_an_error(tmp_path):
    rng, path = random.Random(2), tmp_path / "results.out"
    for _ in range(300):
        names, values, lines = results(rng)
        place = rng.randrange(len(lines))
        match rng.randrange(3):
            case 0:
                del lines[place]
            case 1:
                lines.insert(place, lines[place])
            case 2:
                lines.insert(place + rng.randrange(2), rng.choice(JUNK))
        path.write_text("\n".join(lines))
        with contextlib.suppress(SimulationError):
            assert read_results(path, names) == values, lines


@pytest.mark.parametrize("piece", ["[", "\n", "1", "1 a\n", "[1]", " \t"])
def test_growth(tmp_path, piece):
    def read(path):
        read_results(path, ["drift"])

    assert_linear(read, tmp_path / "out", lambda n: f"1 {piece * n}x")
