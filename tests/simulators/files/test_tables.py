import random
import time
import tracemalloc

import pytest

from mfhpc.simulators import SimulationError
from mfhpc.simulators.files import scanning
from mfhpc.simulators.files.tables import Column

ROWS = "time drift stress\n1 0.1 200\n2 0.3 400\n"
CSV = ROWS.replace(" ", ",")


@pytest.fixture
def read(tmp_path):
    def read(text, column="drift", every_row=False, encoding="utf-8"):
        (tmp_path / "out").unlink(missing_ok=True)  # quicker than writing over it
        (tmp_path / "out").write_text(text, encoding=encoding, newline="")
        return Column(tmp_path / "out", column, every_row)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "time,drift\n0,5\n1,0.001\n",
        " time ,   Drift \r\n   1 ,  1.0E-3 \r\n\r\n",
        "time;drift\n1;1.0D-3\n;\n",
        "time;drift\n0,5;0,001",
        "time\tdrift\n1\t1d-3\n",
        '"time","drift",\n"1","0.001",\n',
        "#  time    drift\n    1.0    0.100000-002\n# done\n",
        "Results for drift\n\ntime,drift\n1,0.001\n",
        "drift\n0.001\n",
    ],
)
def test_delimiters_and_encodings(read, text, encoding):
    assert read(text, encoding=encoding).values[-1] == 0.001


@pytest.mark.parametrize(
    "text",
    [
        # What follows the table
        ROWS + "Elapsed 12.5 s\n",
        ROWS + "12.5 seconds elapsed\n3 warnings\n100% done\n",
        ROWS + "10:00:01 took 12.5\n",
        ROWS + "max drift 0.9\nElapsed 12.5 s\n",
        ROWS + "*** END ***\n",
        ROWS + "-----\nTotal 0.4 600\n",
        ROWS + "\nnode ux uy\n7 55 66\n",
        ROWS + "\nReactions\nNode id  ux  uy\n1 55 66\n2 57 68\n",
        ROWS + "\n# node ux uy\n7 55 66\n",
        ROWS + "node ux uy\n1 55 66\n",
        ROWS + "node ux\n7 55\n",
        ROWS + "\nTiming\n12.5\n",
        CSV + "mean,0.2,300\nstd,0.1,100\n",
        CSV + "step,ux,error\n3,55,66\n",
        CSV + "Done\n",
        # What precedes it
        "node ux uy\n7 55 66\n\n" + ROWS,
        "Results for drift\n" + ROWS,
        # What interrupts it
        "time drift stress\n1 0.1 200\nWARNING: step cut\n2 0.3 400\n",
        "time drift stress\n1 0.1 200\nSolution has converged\n2 0.3 400\n",
        "time drift stress\n1 0.1 200\n\nPage 2\ntime drift stress\n2 0.3 400\n",
        "time drift stress\n1 0.1 200\n# restart\n\n2 0.3 400\n",
        "time drift stress\n# drift in mm\n1 0.1 200\n2 0.3 400\n",
        # Headers
        "time (s)  drift (mm)  stress (MPa)\n1 0.1 200\n2 0.3 400\n",
        "time(s) moment (kN m) drift[mm]\n1 200 0.1\n2 400 0.3\n",
        "time [s],drift [mm],stress [MPa]\n1,0.1,200\n2,0.3,400\n",
        "time drift stress\ns mm MPa\n--- --- ---\n1 0.1 200\n2 0.3 400\n",
        "time,drift,stress\nseconds,ratio,pascal\n1,0.1,200\n2,0.3,400\n",
        "time drift(f) drift\n1 7 0.1\n2 7 0.3\n",
        "Load step   drift   stress\n1   0.1   200\n2   0.3   400\n",
        "time   drift   status\n1   0.1   not yet\n2   0.3   not converged\n",
        "# time drift stress\n# drift in mm\n1 0.1 200\n2 0.3 400\n",
        "   time  drift  stress\n0   0.5    0.1     200\n1   1.0    0.3     400\n",
        ",time,drift\n0,0.5,0.1\n1,1.0,0.3\n",
        "| time | drift |\n|---|---|\n| 1 | 0.1 |\n| 2 | 0.3 |\n",
        # Rows
        "case,drift\nwind,0.1\nquake,0.3\n",
        'date,drift,note\n2020-01-01 10:00:00,0.1,\n2020-01-01 11:00:00,0.3,"a, b"\n',
        "# Time drift Uy Uz\n1 (0.1 2 0)\n2 (0.3 2 0)\n",
        "# Time U drift\n1 (5 6 7) 0.1\n2 (5 6 7) 0.3\n",
        "# Time   \t(a b c)\t(d drift f)\n1   \t(1 2 3)\t(4 0.1 6)\n2   \t(1 2 3)\t(4 0.3 6)\n",
        "t u drift\n1.0E+00-2.0E+00 1.0E-01\n2.0E+00 2.0E+00 3.0E-01\n",
    ],
)
def test_only_the_real_rows_are_read(read, text):
    assert list(read(text, every_row=True).values) == [0.1, 0.3]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("time,drfit\n1,2\n", "Did you mean 'drfit'"),
        ("time,drift\n", "no rows"),
        ("time drift stress\nElapsed 12.5 s\n", "no rows"),
        (ROWS + "time drift stress\n", "no rows"),
        ("drift,time\n1,2\n3", "does not match its header"),
        (CSV + "3,0.", "does not match its header"),
        (CSV + "3,0.5,", "does not match its header"),
        (ROWS + "WARNING: slow\n3 0.", "does not match its header"),
        (ROWS + "3 diverged\n", "does not match its header"),
        (ROWS + "*** *** ***\n", "does not match its header"),
        ("case,drift,u\nwind,0.1,2\nquake,0.", "does not match its header"),
        ("time,drift\n1,0,001\n", "does not match its header"),
        ("time  iter  drift  stress\n1  3  0.1  200\n2     0.3  400\n", "does not match"),
        ("time,drift\n1,1.25E-03\n2,1.2", "cut off"),
        (CSV + "3,*****,600\n", "not a number"),
        (CSV + "3,,600\n", "not a number"),
        (ROWS + "3 failed failed\n", "not a number"),
        ("drift\n0.1\nfailed\n", "does not match"),
        ("Load step   drift   stress  status\n2   0.3   400  not yet\n", "more than one way"),
        ("Load step drift stress status\n2 0.3 400 not converged\n", "does not match"),
        ("# Time drift\n1 (1 2 3)\n", "For one entry"),
        ("time,drift,drift\n2,0.3,0.9\n", "repeats 'drift'"),
        ("drift (mm),drift (%)\n0.3,0.9\n", r"It has drift \(mm\), drift \(%\)"),
        ("time drift stress\n\nnode ux uy\n7 55 66\n", "another header"),
        ("Results for drift\nnode ux uy\n7 55 66\n", "another header"),
        (ROWS + "Step 2 results\n7 55 66\n8 55 66\n", "another table"),
        (ROWS + "\niteration residual converged\n1 0.001 0\n", "another table"),
        (CSV + ",0.2,300\n", "a row or a summary"),
        (CSV + "LC2,0.2,300\n", "a row or a summary"),
        ("drift\n0.1\n0.3\nRemeshed\n0.2\n", "another table"),
        (ROWS + "Reactions\n7 55 66\n", "another table"),
        (ROWS + "node ux uy\n3 55 66\n", "another table"),
        (ROWS + "\nnode ux drift\n7 55 66\n", "two tables"),
        ("part drift\nA 1\nB 2\nElapsed 3\n", "a row or a summary"),
    ],
)
def test_a_doubtful_table_is_an_error(read, text, told):
    with pytest.raises(SimulationError, match=told):
        read(text)


def test_a_line_that_recurs_between_rows_is_no_title(read):
    text = "t drift\n1 0.1\nNewton 3 1e-9\n2 0.2\nNewton 4 1e-9\n9 0.3\n"
    assert list(read(text).values) == [0.1, 0.2, 0.3]


@pytest.mark.parametrize("time", ["n/a", "#N/A", "#DIV/0!", "", "about 1.5", "***"])
@pytest.mark.parametrize("place", [1, 2])
@pytest.mark.parametrize("column", ["drift", 2])
def test_a_peak_is_not_lost_with_the_time_of_its_row(read, time, place, column):
    lines = CSV.splitlines(keepends=True)
    values = attempt(read, "".join([*lines[:place], f"{time},0.9,1\n", *lines[place:]]), column)
    assert values is None or max(values) == 0.9


@pytest.mark.parametrize("broken", ["1.5 ***** 300\n", "1.5 0.\n"])
@pytest.mark.parametrize("place", [1, 2])
def test_a_broken_row_matters_to_a_peak_but_not_to_the_last(read, broken, place):
    lines = ROWS.splitlines(keepends=True)
    text = "".join([*lines[:place], broken, *lines[place:]])
    assert read(text).values[-1] == 0.3
    with pytest.raises(SimulationError):
        read(text, every_row=True)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("1 0.1\n2 0.3\n", 2),
        ("OpenSees 3.7\n2\n1 0.1\n2 0.3\nElapsed 12.5\n", 2),
        ("time,drift\n1,0.1\n2,0.3\nmean,0.2\n", 2),
        ("# Probe 0 (1 2 3)\n# Time\n1 (5 0.1 7) (8 9 1)\n2 (5 0.3 7) (8 9 1)\n", 3),
        ("1\t((1 2 3) (0.1 5 6))\n2\t((1 2 3) (0.3 5 6))\n", 5),
        ("1,[5, 0.1]\n2,[5, 0.3]\n", 3),
        ("1.0E+00-2.0E+00 1.0E-01\n2.0E+00-2.0E+00 3.0E-01\n", 3),
        ("# Probe 0 (1 2 3)\n# Probe 1 (4 5 6)\n# Probe 0 1\n# Time\n1 7 0.1\n2 7 0.3\n", "1"),
        ("10,20\n7,0.1\n7,0.3\n", "20"),
    ],
)
def test_columns_by_number(read, text, column):
    assert list(read(text, column, every_row=True).values) == [0.1, 0.3]


@pytest.mark.parametrize(
    ("text", "column", "told"),
    [
        ("0.5 0.01\n1 0.04\n2 0.03\n", "1", "write `column = 1`"),
        ("1 0.04\n2 0.03\n", "1", "write `column = 1`"),
        ("1 0.04\n", 3, "no row with a column 3"),
        ("1 0.1\n2 0.3\n\nnode ux\n7 55\n", 2, "another table"),
        ("1 0.1 5\n2 0.3", 2, "does not match the first"),
        ("1,(0.3)\n", 2, "not a number"),
        ("0,5 0,01\n", 2, "not a number"),
        ("# Probe 0 (9 9 9)  # Not Found\n1 -1e+300\n", 2, "outside the mesh"),
    ],
)
def test_a_doubtful_number_of_a_column(read, text, column, told):
    with pytest.raises(SimulationError, match=told):
        read(text, column)


@pytest.mark.parametrize(
    ("more", "last"),
    [
        ("Total 0.4 600\n", 0.3),
        ("Mittel 0.2 300\n", 0.3),
        ("Remeshed\n3 0.5 1\n", 0.5),
        ("\nstep drift s\n1 0.5 1\n", 0.5),
    ],
)
def test_a_likely_interpretation_comes_with_a_warning(read, more, last):
    column = read(ROWS + more)
    assert column.values[-1] == last
    assert more.split()[0] in "".join(column.warnings.values())
    assert not read(ROWS).warnings


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32", "utf-8-sig", "cp1252"])
def test_a_table_that_is_too_long_to_hold(read, monkeypatch, encoding):
    monkeypatch.setattr(scanning, "_CHUNK", 10)
    assert list(read("Höhe,t\r\n0.1,1\r\n0.3,2\r\n", "höhe", encoding=encoding).values) == [
        0.1,
        0.3,
    ]


ABOVE = ["", "Solver 2.1, built 2020", "# drift study", "=====", "Results for drift", "nodes: 12"]
BETWEEN = ["", "# restart", "WARNING: step cut to 0.5", "-----", "Step 3 converged", "HEADER"]
BELOW = ["", "Elapsed 12.5 s", "Done.", "3 warnings", "max drift = 9", "mean NUMBERS", "TABLE"]


def random_table(rng):
    """Its lines, which of them are rows, the column's number, and its values."""
    mark, width = rng.choice([",", ", ", ";", "\t", " ", "   ", " | "]), rng.randint(2, 6)
    place, style = rng.randrange(1, width), rng.choice(["{!r}", "{:.6e}", "{:.3f}", "{:g}"])
    names = ["time", *(f"u{i}" for i in range(1, width))]
    names[place] = rng.choice(["drift", "DRIFT", "drift (mm)", "drift[-]"])
    header = rng.choice(["", "# "]) + mark.join(names)
    lines, rows, values = [*rng.sample(ABOVE, rng.randint(0, 3)), header], [], []

    def numbers():
        return [style.format(rng.gauss(0, 10 ** rng.randint(-3, 3))) for _ in range(width - 1)]

    for step in range(1, rng.randint(2, 7)):
        if rows and rng.random() < 0.2:
            lines.append(rng.choice(BETWEEN).replace("HEADER", header))
        row = [style.format(step / 4), *numbers()]
        rows.append(len(lines))
        lines.append(mark.join(row))
        values.append(float(row[place]))
    for line in rng.sample(BELOW, rng.randint(0, 3)):
        if line == "TABLE":
            other = ["node", *(f"f{i}" for i in range(1, width))]
            lines += ["", mark.join(other), mark.join([str(rng.randint(1, 9)), *numbers()])]
        else:
            lines.append(line.replace(" NUMBERS", mark + mark.join(numbers())))
    return lines, rows, place + 1, values


def attempt(read, text, column):
    try:
        return list(read(text, column, every_row=True).values)
    except SimulationError:
        return None


def test_fuzzed_tables_give_the_right_values_or_an_error(read):
    rng, good = random.Random(0), 0
    for _ in range(600):
        lines, rows, number, values = random_table(rng)
        text = rng.choice(["\n", "\r\n"]).join([*lines, ""])
        assert attempt(read, text, number) in (values, None), text
        got = attempt(read, text, "drift")
        assert got in (values, None), text
        good += got == values
        last = lines[rows[-1]]
        cut = last[
            : rng.randint(1, len(last) - len(last.replace(*",;").split(";")[-1].split()[-1]))
        ]
        text = "\n".join([*lines[: rows[-1]], cut])  # within the last row, before its last cell
        assert attempt(read, text, "drift") is None, text
    assert good > 570


def test_any_text_gives_numbers_or_an_error(read):
    rng = random.Random(1)
    pieces = [*' ,;\t|"()[]#%-.e*\n\n\n\0\xa0²', "drift", "1", "0.5", "nan", "time", "mean", "  "]
    results = [
        attempt(read, rng.choice(["", ROWS, CSV]) + "".join(rng.choices(pieces, k=20)), column)
        for _ in range(700)
        for column in ("drift", 2)
    ]
    assert None in results
    assert any(results)


@pytest.mark.parametrize(
    "grow",
    [
        lambda n: ROWS + "3 0.5 600\n" * (n // 10),
        lambda n: "the drift is\n" * (n // 40),
        lambda n: "drift " + "u " * (n // 4) + "\n" + "1 2\n" * (n // 40),
        lambda n: "drift " + "u " * (n // 4) + "\n1" + " 2" * (n // 4) + "\n" + "x\n" * (n // 40),
        *(
            lambda n, s=s: f"{ROWS}{s * n}x drift\n"
            for s in ("(", "1", " ", '"', "1,", "(a", "1:", "-")
        ),
    ],
)
@pytest.mark.timed
def test_time_grows_no_faster_than_the_file(read, grow):
    def seconds(size):
        start = time.process_time()
        attempt(read, grow(size), "drift")
        return time.process_time() - start

    assert seconds(48_000) < 48 * seconds(3_000) + 0.03  # 16 times the text


def test_a_long_table_is_not_held_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(scanning, "_CHUNK", 10)
    size = (tmp_path / "out").write_text("time,drift,note\n" + f"1,0.5,{'0' * 500}\n" * 3000)
    tracemalloc.start()
    count = len(Column(tmp_path / "out", "drift", every_row=True).values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 3000
    assert peak < size / 4


def test_tables_under_the_same_header_are_warned_of(read):
    assert "heads several tables" in "".join(read(f"{ROWS}FORCES\n{ROWS}").warnings.values())
    assert not read(f"{ROWS}Page 2\ntime drift stress\n3 0.5 600\n").warnings


def test_a_total_among_labelled_rows_may_be_the_last_but_not_a_peak(read):
    text = "part,drift\nA,1\nB,2\ntotal,3\n"
    assert read(text).values[-1] == 3
    assert "may be a summary" in "".join(read(text).warnings.values())
    with pytest.raises(SimulationError, match="a row or a summary"):
        read(text, every_row=True)


@pytest.mark.parametrize("count", range(382, 388))  # the end falls around that of a batch
def test_the_middle_of_a_long_table_is_skipped(read, count):
    text = "time drift u\n" + "".join(f"{i} {i}.5 1\n" for i in range(count))
    for end in ("", "\n\n\n", "\nnode ux uy\n" + "7 55 66\n" * 300):
        values = read(text + end).values
        assert values[-1] == count - 0.5
        assert len(values) < count / 2
    with pytest.raises(SimulationError, match="does not match"):
        read(text + "999 0.\n")
