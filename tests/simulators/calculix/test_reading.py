"""Odd, damaged and hostile files give the right value or a clear error, and quickly."""

import contextlib
import gc
import random
import re
import time
import tracemalloc

import numpy as np
import pytest

from mfhpc import StudyError
from mfhpc.simulators import SimulationError
from mfhpc.simulators.calculix.results import dat
from tests.conftest import TIMED
from tests.simulators.calculix.decks import (
    COLUMN,
    FILE,
    LIFT,
    PRINT,
    pretend,
    push,
    read,
    solved,
    stage,
    step,
)
from tests.simulators.trials import needs_calculix

HEADER = " displacements (vx,vy,vz) for set TOP and time  0.1000000E+01\n\n"
ROW = "         5  1.000000E+00  2.000000E+00  3.000000E+00\n"
PRINTING = step("STATIC", "*NODE PRINT, NSET=Top\nU\n")


def lift(folder, text, **keys):
    return read(pretend(folder, PRINTING, dat=text), LIFT, **keys)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("row", ["1.0E+00 2.0E+00 4.000000-123", "0.0 0.0 4.0D-123 L"])
def test_rows_as_fortran_writes_them(tmp_path, row, encoding):
    text = f"{HEADER.upper()} 5 {row}\n".replace("\n", "\r\n")
    assert lift(tmp_path, text.encode(encoding)) == 4e-123


@pytest.mark.parametrize(
    "rows",
    [
        "",
        " 5 1.0 2.0\n",
        " 5 1.0 2.0 *******\n",
        " 5 1.0 2.0 3.0 4.0\n",
        " 5 1.0 2.0 3.0",  # its exponent may be missing
        f"{ROW} a remark\n{ROW}",
    ],
)
def test_a_doubtful_table_is_an_error(tmp_path, rows):
    with pytest.raises(SimulationError):
        lift(tmp_path, HEADER + rows)


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("rest", ["\n 6 9.0 9.0 9.0\n", "KNOT1\ntra 4 9.0 9.0 9.0\n", "\n done\n"])
def test_a_table_ends_at_its_last_row(tmp_path, monkeypatch, rest, mapped):
    if mapped:
        monkeypatch.setattr(dat, "_SMALL_BYTES", 0)
    assert lift(tmp_path, HEADER + ROW + rest) == 3


def test_one_nan_spoils_the_reduction(tmp_path):
    assert np.isnan(lift(tmp_path, f"{HEADER}{ROW} 6 NaN NaN NaN\n{ROW}"))


def test_fuzz_tables_among_others(tmp_path):
    rng = np.random.default_rng(1)
    others = [
        HEADER.replace("TOP", "TOP2") + ROW,
        HEADER.replace("displacements (vx,vy,vz)", "forces (fx,fy,fz)") + ROW,
        " total number of contact elements for time  0.1000000E+01\n\n 28\n",
        "   D E S I G N   V A R I A B L E S\n\n" + ROW,
        f"{' ' * 32}INCREMENT     7\n",
    ]
    for _ in range(50):
        parts, columns = [], []
        for _ in range(rng.integers(1, 4)):
            values = rng.normal(size=(rng.integers(1, 5), 3)) * 10.0 ** rng.integers(-120, 120)
            cells = [[f"{value:.6E}" for value in row] for row in values]
            columns.append([float(row[2]) for row in cells])
            rows = "".join(
                f" 7 {' '.join(row)}{rng.choice(['', ' L', ' 45DEG'])}\n" for row in cells
            )
            parts += [HEADER + rows.replace("E-1", "D-1"), *rng.choice(others, rng.integers(3))]
        text = "\n".join(parts)
        assert lift(tmp_path, text) == max(columns[-1])
        assert lift(tmp_path, text, times="all", reduce="min") == min(map(min, columns))


def damaged(data, rng):
    """As a full disk, an overflow or a second writer leaves it."""
    start = rng.randrange(1, len(data))
    line = data.rfind(b"\n", 0, start) + 1
    number = rng.choice(list(re.finditer(rb"\d\.\d+E[-+]\d\d", data)))
    return rng.choice(
        [
            data[:start].rstrip(b"\n"),  # a .dat file has no end mark
            data[:start] + b"\0" * rng.randint(1, 30) + data[start:],
            data[: number.start()] + b"*" * len(number[0]) + data[number.end() :],
            data[:line] + b" a remark\n" + data[line:],
        ]
    )


@needs_calculix
@pytest.mark.parametrize("ask", [PRINT, FILE])
def test_fuzz_damaged_results(tmp_path, ask):
    harmonic = step("STEADY STATE DYNAMICS\n100., 9000., 2\n*MODAL DAMPING\n1, 2, 0.1", push(1))
    steps = step("STATIC", push(1), ask) + step("FREQUENCY, STORAGE=YES\n2") + harmonic
    run = solved(tmp_path, COLUMN + steps + step("STATIC", push(2)))
    path = run.folder / ("job.dat" if ask == PRINT else "job.frd")
    questions = [{"step": 1}, {"step": 2, "mode": 2}, {"step": 3}, {}]
    right = [read(run, reduce="sum", **keys) for keys in questions]
    data, rng, refused = path.read_bytes(), random.Random(2), 0
    for _ in range(150):
        path.write_bytes(damaged(data, rng))
        for keys, value in zip(questions, right, strict=True):
            try:
                assert read(run, reduce="sum", **keys) == value
            except SimulationError:
                refused += 1
    assert 0 < refused < 550


@needs_calculix
def test_fuzz_scrambled_decks_and_results_raise_only_clear_errors(tmp_path):
    sets = "*NSET, NSET=Tip, GENERATE\n5, 8, 1\n*ELSET, ELSET=All\nCube\n"
    binary = "*NODE OUTPUT\nU\n*NODE PRINT, NSET=Base\nRF\n"
    run = solved(tmp_path, COLUMN + sets + step("STATIC", push(1), binary) + step("BUCKLE\n1"))
    files = {path: path.read_bytes() for path in sorted(run.folder.glob("job.[idfs][nart][ptda]"))}
    scraps = [
        b"",
        b",",
        b"*",
        b"\n",
        b"-",
        b"0",
        b"9" * 30,
        b"=",
        b"\xff",
        b"{{",
        b"*INCLUDE,INPUT=",
    ]
    rng = random.Random(3)
    for _ in range(150):
        path, data = rng.choice(list(files.items()))
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(len(data))
            data = data[:start] + rng.choice(scraps) + data[start + rng.randint(0, 9) :]
        path.write_bytes(data)
        for keys in ({"step": 1}, {"quantity": "RF", "set": "base", "mode": 1}):
            with contextlib.suppress(SimulationError):
                read(run, **keys)
        if path.suffix == ".inp":
            with contextlib.suppress(StudyError):
                stage(tmp_path / "again", data.decode("latin-1"))
        path.write_bytes(files[path])


BLOCK = (
    f"    1PSTEP{1:26}{1:12}{1:12}\n  100CL  101 1.000000000{1:12}{0:22}{1:5}{1:12}\n"
    f" -4  DISP        4    1\n -5  D1\n -5  D2\n -5  D3\n -1{5:10}{' 1.00000E+00' * 3}\n -3\n"
)
NODE = "*NODE, NSET=Top\n5, 0, 0, 0\n"
# The files for a size, each of a kind that a careless pattern or loop takes quadratic time over.
LARGE = {
    "rows": lambda n: {"dat": HEADER + ROW * n},
    "tables": lambda n: {"dat": f"{HEADER}{ROW}\n" * (n // 4)},
    "steps": lambda n: {"inp": PRINTING * (n // 8), "dat": f"{HEADER}{ROW}\n" * (n // 8)},
    "one line": lambda n: {"dat": "a" + " (for set" * 5 * n, "frd": "    1PSTEP" * n + "\n 9999"},
    "blanks": lambda n: {"dat": HEADER + " " * 20 * n + "\n" * n, "sta": " " * 20 * n},
    "blocks": lambda n: {"inp": NODE + step("STATIC", FILE), "frd": BLOCK * (n // 8) + " 9999"},
    "sets": lambda n: {
        "inp": NODE + f"*NSET, NSET=Top, GENERATE\n1, {n**3}\n" + step("STATIC", FILE),
        "frd": BLOCK + " 9999",
    },
}
LARGE_DECKS = {
    "cards": lambda n: "*NODE PRINT, " * n + "\n" + "*NSET, NSET=A\n" * (n // 4),
    "digits": lambda n: f"*NODE\n{'1' * 10 * n}x, {'1' * 10 * n}\n*A,B={'1-' * 5 * n}",
    "braces": lambda n: "*AMPLITUDE\n" + "{" * 10 * n + "\n" + " " * 10 * n + "{{x}}," * 8,
    "commas": lambda n: "*CLOAD" + ", " * n + " " * 10 * n,
}


def assert_linear(work):
    """Eight times the size may cost 24 times as much, where a square would cost 64."""
    costs = []
    gc.disable()  # a collection takes as long as the whole test session's heap is large
    try:
        for size in (300, 2400):
            tracemalloc.start()
            start = time.process_time()
            with contextlib.suppress(SimulationError, StudyError):
                work(size)
            costs.append((time.process_time() - start, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
    finally:
        gc.enable()
    (seconds, memory), (more_seconds, more_memory) = costs
    assert not TIMED or more_seconds < 24 * seconds + 0.05
    assert more_memory < 24 * memory


@pytest.mark.parametrize("kind", LARGE)
def test_reading_results_is_linear(tmp_path, kind):
    assert_linear(lambda n: read(pretend(tmp_path, **LARGE[kind](n)), LIFT, times="all"))


@needs_calculix
@pytest.mark.parametrize("kind", LARGE_DECKS)
def test_staging_a_deck_is_linear(tmp_path, kind):
    assert_linear(lambda n: stage(tmp_path, LARGE_DECKS[kind](n), {"x": 1}))
