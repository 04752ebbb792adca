import contextlib
import random

import pytest

from mfhpc import StudyError
from mfhpc.simulators import Run, SimulationError
from mfhpc.simulators.moose import log, tables
from mfhpc.simulators.moose.deck import MooseDeck
from tests.simulators.growth import assert_linear

VALUES = {
    "1.5e-3": "1.5e-3",
    "'left right'": "left right",
    '"a # b [c]"': "a # b [c]",
    "'0 1 '\n   '2'": "0 1 2",
    "${fparse 2 * ${k}}": "${fparse 2 * ${k}}",
    "{{k}}": "{{k}}",
    "''": "",
}


def block(rng, path=""):
    """Lines in any of MOOSE's spellings, and the values that they set."""
    lines, values = [], {}
    for i in range(rng.randint(1, 4)):
        if path.count("/") < 3 and rng.random() < 0.4:
            inner, more = block(rng, f"{path}b{i}/")
            start, end = rng.choice([(f"[b{i}]", "[]"), (f"[./b{i}]", "[../]")])
            lines, values = [*lines, start, *inner, end], values | more
        else:
            written = rng.choice(list(VALUES))
            lines.append(f"p{i}{rng.choice(['=', ' = ', ' := ', ' :override= '])}{written}")
            values[f"{path}p{i}"] = VALUES[written]
        lines[-1] += rng.choice(["", "\t", " # it's [not] x = 1", "\n\n"])
    return lines, values


def test_every_spelling_of_a_deck_gives_its_values(tmp_path):
    rng, path = random.Random(1), tmp_path / "deck.i"
    for _ in range(150):
        lines, values = block(rng)
        encoding, newline = rng.choice(["utf-8-sig", "utf-16"]), rng.choice(["\n", "\r\n"])
        path.write_text("\n".join(lines), encoding, newline=newline)
        assert MooseDeck(path, {}).values == values, lines


def test_a_damaged_deck_is_left_to_moose_or_refused(tmp_path):
    rng, path = random.Random(2), tmp_path / "deck.i"
    junk = [*"[]'\"{}\\#=\0", "${", "\n!include ", "\nfile = ", "\nk = ${k}${k}\n", "x" * 300]
    for _ in range(150):
        text = "\n".join(block(rng)[0])
        for place in rng.choices(range(len(text)), k=4):
            text = text[:place] + rng.choice(junk) + text[place + rng.randrange(3) :]
        path.write_text(text)
        with contextlib.suppress(StudyError):
            assert MooseDeck(path, {}).needs() == ([path], [])


def test_a_table_that_is_cut_anywhere_gives_only_true_values(tmp_path):
    rng, path = random.Random(3), tmp_path / "table.csv"
    for _ in range(150):
        values = [rng.gauss() * 10.0 ** rng.randint(-99, 99) for _ in range(rng.randint(1, 5))]
        comma = rng.choice([",", " , "])
        rows = [("time", "peak"), *enumerate(values)]
        text = "".join(f"{time}{comma}{value}\n" for time, value in rows) + rng.choice(["", "\n"])
        path.write_text(text)
        assert list(tables.column(path, "peak")) == values
        path.write_text(text[: rng.randrange(len(text))])
        with contextlib.suppress(SimulationError):
            read = list(tables.column(path, "peak"))
            assert read == values[: len(read)]


def test_the_last_word_of_each_application_counts(tmp_path):
    rng, run = random.Random(4), Run(None, folder=tmp_path)
    words = {"Aborting as solve did not converge": True, " Solve Converged!": False}
    words |= {"Time Step 2, time = 1": False, " Solve Did NOT Converge!": None, " 0 |R| = 1": None}
    for _ in range(150):
        lines, failed = [""], {}
        for word in rng.choices(list(words), k=8):
            app = rng.choice(["", "sub0", "sub0_inner1"])
            lines.append(f"{app}: {word}" if app else word)
            failed |= {} if words[word] is None else {app: words[word]}
        run.stdout.write_text("\n".join(lines))
        assert set(log.failures(run)) == {app for app in failed if failed[app]}, lines


@pytest.mark.parametrize("piece", ["a", "[", "[a]", "={", "'", " ", "${k}", "1"])
def test_growth_of_decks(tmp_path, piece):
    def read(path):
        MooseDeck(path, {}).needs()

    def text(n):
        return f"k = ${{k}}${{k}}\nfile = {piece * n}x\nword{piece * n}\n"

    assert_linear(read, tmp_path / "deck.i", text)


@pytest.mark.parametrize("piece", ["a", "1,1\n", ",", "\n[Executioner]\n", "\nSubapp ", "\n"])
def test_growth_of_results(tmp_path, piece):
    run = Run(None, folder=tmp_path)

    def read(path):
        log.failures(run)
        log.error_message(run)
        with contextlib.suppress(SimulationError):
            list(tables.column(path, "peak"))
        log.require_final_time(run, [1], {})

    assert_linear(read, run.stdout, lambda n: f"time,peak\n{piece * n}\n")
