"""The benchmarks' runner stores and resumes its calls, and writes only the tables that it owns."""

import importlib
import re
from functools import partial
from pathlib import Path

import pytest

from benchmarks import runner
from mfhpc import problems

MARKER = re.compile(r"<!-- benchmarks\.(.*?) -->(\n\n\|)?")


@pytest.fixture
def log(tmp_path, monkeypatch):
    """Return a folder in which calls note their seeds, and keep the results beside it."""
    monkeypatch.setattr(runner, "RESULTS", tmp_path / "results")
    monkeypatch.setattr(runner, "version", lambda: "first")
    # Workers cannot import this module by name, so they get their function from a file.
    (tmp_path / "noted_calls.py").write_text(NOTED_CALLS)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "log").mkdir()
    return tmp_path / "log"


NOTED_CALLS = """
def square(log, seed):
    if (log / f"stop at {seed}").exists():
        raise InterruptedError
    with (log / "seeds").open("a") as file:
        file.write(f"{seed}\\n")
    return seed**2
"""


def squares(log: Path, seeds: int) -> list[int]:
    return runner.over_seeds(importlib.import_module("noted_calls").square, log, seeds=seeds)


def seeds_run(log: Path) -> list[int]:
    return sorted(map(int, (log / "seeds").read_text().split()))


def test_a_stored_call_is_not_repeated(log):
    assert squares(log, 2) == squares(log, 2) == [1, 4]
    assert squares(log, 3) == [1, 4, 9]
    assert seeds_run(log) == [1, 2, 3]


def test_an_interrupted_measurement_resumes(log):
    (log / "stop at 3").touch()
    with pytest.raises(InterruptedError):
        squares(log, 3)
    assert seeds_run(log) == [1, 2]
    (log / "stop at 3").unlink()
    assert squares(log, 3) == [1, 4, 9]
    assert seeds_run(log) == [1, 2, 3]


def test_another_version_is_measured_again(log, monkeypatch):
    squares(log, 1)
    monkeypatch.setattr(runner, "version", lambda: "second")
    squares(log, 1)
    assert seeds_run(log) == [1, 1]


def test_different_arguments_never_share_a_key():
    values = [
        *(1, 1.0, 1 + 1e-15, "1", True, None, "1, 2", [1, 2], [2, 1], [[1], 2], [12], range(1, 3)),
        *({"total": 1}, {"total": 2}, {"n_q": 1}, {"total": 1, "n_q": 1}),
        *(problems.quadratic, problems.parabola, partial(problems.quadratic, 1)),
        *(partial(problems.quadratic, 2), partial(problems.quadratic, noise=1)),
    ]
    calls = [
        *(partial(runner.percent, value) for value in values),
        *(partial(runner.percent, share=value) for value in values),
        *(partial(runner.percent, a, b) for a in values for b in values),
        *(partial(runner.describe, value) for value in values),
    ]
    assert len({runner.describe(call) for call in calls}) == len(calls)


def test_a_key_holds_no_address():
    call = partial(runner.percent, {"problems": [partial(problems.quadratic, 1)]})
    assert "0x" not in runner.describe(call)


def test_only_the_named_table_is_replaced(tmp_path):
    old, new = "| a |\n| --- |\n| 1 |\n| 2 |\n", "| b |\n| --- |\n| \\1 |\n"
    others = f"{old}\n<!-- benchmarks.m part-2 -->\n\n{old}\n<!-- benchmarks.n part -->\n\n{old}"
    page = "Before.\n\n<!-- benchmarks.m part -->\n\n{}\n" + others
    marked, other = tmp_path / "marked.md", tmp_path / "other.md"
    marked.write_text(page.format(old))
    other.write_text(others)
    assert runner.write_table(tmp_path, "m part", new) == [marked]
    assert marked.read_text() == page.format(new)
    assert other.read_text() == others


def test_every_marker_in_the_docs_names_a_part():
    pages = (runner.ROOT / "docs").rglob("*.md")
    markers = [found for page in pages for found in MARKER.findall(page.read_text())]
    assert markers
    for name, table in markers:
        module, part = name.split(" ", 1)
        assert part in importlib.import_module(f"benchmarks.{module}").TABLES, name
        assert table, f"a blank line and a table must follow the marker of {name}"
