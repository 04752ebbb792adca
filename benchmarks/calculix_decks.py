"""Reads the results of the decks in Debian's calculix-ccx-test, and compares them with its own.

    python -m benchmarks.calculix_decks [--work FOLDER] [DECK ...]

The values are the eigenvalues, and the least and the greatest of each column of the last results.
What they should be comes from a plain reader that shares no code with mfhpc's. mfhpc reads them
twice: from a new run, and from the package's reference output. The references are from an older
CalculiX than Debian's solver, so a new run may be read rightly and still differ from them.
"""

import argparse
import gzip
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import mfhpc
from mfhpc.simulators import Run, SimulationError
from mfhpc.simulators.calculix import log
from mfhpc.simulators.calculix.results.job import Job
from mfhpc.simulators.calculix.results.output import CalculixOutput

PACKAGE = Path("/usr/share/doc/calculix-ccx-test/examples/test")
CPU_SECONDS = 5
LEAST_SHARE = 0.95
TOLERANCE = 1e-3  # of the table's largest entry, as in the package's own comparison
NOISE = 1e-8  # below which that comparison ignores a table
ROUND_OFF = 1e-12

NUMBER = r"-?\d\.\d+E[-+]\d\d|NaN"
TABLE = re.compile(
    r"^ (?P<name>[a-z][a-z ]*?) ?(?:\((?P<columns>.*)\))? ?for ?"
    r"(?:set ?(?P<set>\S+) and|all contact elements and)? time +(?P<time>\S+)\n\s*\n"
    r"(?P<rows>(?: +[-\dN].*\n)+)",
    re.MULTILINE,
)
EIGENVALUES = re.compile(r"[ER]   O U T P U T\n(?:[^\d\n]*\n)+((?: +\d.*\n)+)")
BLOCK = re.compile(r"^ -4  (\w+).*\n((?: -5.*\n)+)((?: -[12].*\n)+)", re.MULTILINE)
EIGEN_STEP = re.compile(r"^\*(FREQUENCY|BUCKLE|COMPLEXFREQUENCY|HEATTRANSFER.*FREQUENCY)", re.M)
HARMONIC_STEP = re.compile(r"^\*STEADYSTATEDYNAMICS(?!.*HARMONIC=NO)", re.MULTILINE)
CONTACT = {
    "CDIS": (0, ["normal", "tang1", "tang2"]),
    "CSTR": (3, ["press", "tang1", "tang2"]),
}
AXES = {"1": "x", "2": "y", "3": "z"}

# The keys of an output; and its value, with the largest entry of its table.
Expected = dict[tuple[tuple[str, Any], ...], tuple[float, float]]


def numbers(rows: str) -> np.ndarray:
    return np.array([re.findall(NUMBER, row) for row in rows.splitlines()], float)


def extremes(keys: dict[str, Any], columns: list[str | None], values: np.ndarray) -> Expected:
    return {
        tuple((keys | {"component": column, "reduce": reduce}).items()): (
            getattr(np, reduce)(values[:, i]),
            np.abs(values).max(),
        )
        for i, column in enumerate(columns)
        for reduce in ("min", "max")
    }


def eigenvalues(dat: str, steps: list[str]) -> Expected:
    """Of the last step that has any."""
    eigen = [i for i, step in enumerate(steps) if EIGEN_STEP.search(step)]
    tables = EIGENVALUES.findall(dat)
    if not (eigen and tables):
        return {}
    rows = "".join(tables if len(eigen) == 1 else tables[-1:])
    buckling = "*BUCKLE" in steps[eigen[-1]]
    values = numbers(rows)[:, 0 if buckling else -2]
    modes = np.array([int(re.findall(r" (\d+) ", row)[-1]) for row in rows.splitlines()])
    keys = {"quantity": "buckling factor" if buckling else "frequency", "step": eigen[-1] + 1}
    return {
        (*keys.items(), ("mode", int(mode)), ("reduce", "min")): (
            values[modes == mode].min(),
            np.abs(values).max(),
        )
        for mode in set(modes)
    }


def last_tables(dat: str, step: int | None) -> Expected:
    """`step` is given for a harmonic one, whose last two tables of a kind make an amplitude."""
    found = list(TABLE.finditer(dat))
    kinds: dict[tuple[str, str], list[re.Match[str]]] = {}
    for table in found:
        if table["time"] == found[-1]["time"]:
            kinds.setdefault((table["name"], table["set"]), []).append(table)
    expected: Expected = {}
    for (name, set_name), tables in kinds.items():
        values = numbers(tables[-1]["rows"])
        if step:
            values = np.hypot(numbers(tables[-2]["rows"]), values)
        width = values.shape[1]
        columns = (tables[-1]["columns"] or "").replace(" ", "").split(",")[-width:]
        if name == "internal state variables":
            columns = [f"sdv{i + 1}" for i in range(width)]
        keys = {"quantity": name, "set": set_name, "step": step}
        expected |= extremes(keys, columns if width > 1 else [None][:width], values)
    return expected


def last_blocks(frd: str, step: int | None) -> Expected:
    blocks = {name: (columns, rows) for name, columns, rows in BLOCK.findall(frd)}
    values = {name: numbers(rows.replace("\n -2", "")) for name, (_, rows) in blocks.items()}
    expected: Expected = {}
    for name, (listed, _) in blocks.items():
        imaginary = values.get(name[:7] + "I")
        if name in {other[:7] + "I" for other in blocks} - {name} or name.endswith(("II", "ERROR")):
            continue
        columns = [
            line[5:13].replace(" ", "") for line in listed.splitlines() if " ALL " not in line
        ]
        if name in ("DISP", "VELO", "FORC", "FLUX"):
            columns = [AXES[column[-1]] for column in columns]
        elif name == "MESTRAIN":
            columns = [column[1:] for column in columns]
        table = (
            np.hypot(values[name], imaginary) if step and imaginary is not None else values[name]
        )
        keys = {"quantity": name, "step": step}
        if name == "CONTACT":
            for quantity, (first, names) in CONTACT.items():
                expected |= extremes(
                    keys | {"quantity": quantity}, names, table[:, first : first + 3]
                )
            continue
        expected |= extremes(keys, columns if len(columns) > 1 else [None], table)
    return expected


def expect(deck: str, dat: str, frd: str) -> Expected:
    """Mode shapes are left out, since their signs and the mix of equal modes are arbitrary."""
    steps = re.split(r"(?m)^\*ENDSTEP", deck.replace(" ", "").upper())[:-1]
    expected = eigenvalues(dat, steps)
    if steps and not EIGEN_STEP.search(steps[-1]):
        step = len(steps) if HARMONIC_STEP.search(steps[-1]) else None
        expected |= last_tables(dat, step) | last_blocks(frd, step)
    return expected


def text(path: Path) -> str:
    """Of a file that Debian may have compressed, or "" if there is none."""
    packed = path.with_name(f"{path.name}.gz")
    if packed.is_file():
        return gzip.decompress(packed.read_bytes()).decode("latin-1")
    return path.read_text("latin-1") if path.is_file() else ""


def solve(name: str, work: Path) -> Run | None:
    """None if CalculiX fails or takes too long. A folder that is there already is reused."""
    run = Run(np.empty(0), folder=work / name)
    status = run.folder / "status"
    if not status.is_file():
        run.folder.mkdir(exist_ok=True)
        (work / f"{name}.inp").write_text(text(PACKAGE / f"{name}.inp"), "latin-1")
        output = {"quantity": "frequency", "reduce": "min"}  # any will do for staging
        solver = mfhpc.Model(calculix=f"{name}.inp", directory=work, output=output).simulator({})
        solver.stage(run)
        with run.stdout.open("w") as stdout:
            ended = subprocess.run(
                solver.prepare(run),
                cwd=run.folder,
                stdout=stdout,
                stderr=subprocess.DEVNULL,
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS,) * 2),
            )
        status.write_text(str(ended.returncode))
    good = status.read_text() == "0" and log.finished(run.stdout)
    return run if good and not log.first_error(run.stdout) else None


def reference_run(name: str, run: Run) -> Run:
    """A folder in which the package's output stands in for that of the run."""
    other = Run(run.x, folder=run.folder / "reference")
    other.folder.mkdir(exist_ok=True)
    for path in (*run.folder.glob("*.inp"), run.stdout):
        shutil.copy(path, other.folder)
    for suffix, empty in ((".dat", ""), (".frd", " 9999\n")):
        content = text(PACKAGE / f"{name}{suffix}.ref") or empty
        (other.folder / f"job{suffix}").write_text(content, "latin-1")
    return other


def expected_of(name: str, run: Run) -> Expected:
    files = PACKAGE / f"{name}.inp", run.folder / "job.dat", run.folder / "job.frd"
    return expect(*map(text, files))


def judge(run: Run, expected: Expected) -> Iterator[tuple[str, str]]:
    """A verdict on mfhpc's reading of each value, and the evidence against it."""
    job = Job(run)
    for keys, (right, scale) in expected.items():
        asked = {key: value for key, value in keys if value is not None}
        try:
            value = CalculixOutput(**asked).read(job)
        except SimulationError as error:
            yield "refused", f"{asked}: {error.reason}"
            continue
        if np.isclose(value, right, rtol=0, atol=ROUND_OFF * scale, equal_nan=True):
            yield "right", ""
        else:
            yield "wrong", f"{asked}: {value}, but the file has {right}"


def compare(new: Expected, reference: Expected) -> Iterator[str]:
    for keys in new.keys() & reference.keys():
        (value, _), (old, scale) = new[keys], reference[keys]
        yield "agree" if abs(value - old) <= max(TOLERANCE * scale, NOISE) else "differ"


def has_results(run: Run) -> bool:
    return bool(text(run.folder / "job.dat").strip()) or "\n -4" in text(run.folder / "job.frd")


def measure(names: list[str], work: Path) -> bool:
    for path in PACKAGE.glob("*.frd.gz"):  # a submodel reads it
        (work / path.stem).write_text(text(PACKAGE / path.stem), "latin-1")
    tally: dict[str, Counter[str]] = defaultdict(Counter)
    changed = []
    for name in names:
        run = solve(name, work)
        if not (run and has_results(run)):
            tally["Decks"]["write no result" if run else "fail or are slow"] += 1
            continue
        runs = {"Values of new runs": run, "Values of the references": reference_run(name, run)}
        expected = [expected_of(name, each) for each in runs.values()]
        faults = {} if expected[0] else {"refused": "it has no result that an output can name"}
        for (title, each), values in zip(runs.items(), expected, strict=True):
            for verdict, evidence in judge(each, values):
                tally[title][verdict] += 1
                faults |= {verdict: f"{evidence} in {each.folder.name}"} if evidence else {}
        for verdict, evidence in faults.items():
            print(f"{name}: {verdict}: {evidence}", flush=True)
        tally["Decks"]["not read" if faults else "read"] += 1
        agreement = Counter(compare(*expected))
        tally["New values against the references"] += agreement
        if agreement["differ"]:
            changed.append(name)
    for title, counts in tally.items():
        print(f"{title}: {', '.join(f'{key} {count}' for key, count in counts.items())}")
    print(f"The solver's own output differs from the reference in {len(changed)}:", *changed)
    share = tally["Decks"]["read"] / max(tally["Decks"]["read"] + tally["Decks"]["not read"], 1)
    print(f"Read: {share:.1%}")
    return share >= LEAST_SHARE and not any(counts["wrong"] for counts in tally.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("decks", nargs="*", help="all by default")
    parser.add_argument("--work", type=Path, help="keep the solver's files here, and reuse them")
    arguments = parser.parse_args()
    names = arguments.decks or sorted(p.name.split(".inp")[0] for p in PACKAGE.glob("*.inp*"))
    if not names:
        sys.exit(f"{PACKAGE} has no decks. Run `apt-get install calculix-ccx-test`.")
    with tempfile.TemporaryDirectory() as scratch:
        work = (arguments.work or Path(scratch)).resolve()
        work.mkdir(exist_ok=True)
        sys.exit(0 if measure(names, work) else 1)


if __name__ == "__main__":
    main()
