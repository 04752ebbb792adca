"""Runs the benchmarks on all cores, keeps each result by commit, and writes the docs' tables.

A benchmark module lists its tables and calls `main`. A run that was interrupted goes on where it
stopped, because `measure` stores each result as soon as it has it.
"""

import argparse
import hashlib
import inspect
import os
import pickle
import re
import subprocess
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks/results"
_MEASURED = ("mfhpc", "adapters", "benchmarks/problems")  # Results depend on these folders.

T = TypeVar("T")


class Table(NamedTuple):
    header: Sequence[str]
    rows: Callable[[int], Iterable[Sequence[object]]]  # It is given the number of seeds.
    seeds: int = 1


def _git(*words: str) -> str:
    return subprocess.check_output(["git", *words, "--", *_MEASURED], cwd=ROOT, text=True).strip()


@cache
def version() -> str:
    """Name the last commit that changed the measured code, with a digest of any edits since."""
    commit = _git("log", "-1", "--format=%h")
    new_files = _git("ls-files", "--others", "--exclude-standard").splitlines()
    edits = _git("diff", "HEAD").encode() + b"".join((ROOT / f).read_bytes() for f in new_files)
    return f"{commit}-{hashlib.sha256(edits).hexdigest()[:8]}" if edits else commit


def describe(value: Any) -> str:
    """Describe a call in text that is the same in every process, as `repr` is not for functions."""
    if isinstance(value, partial):
        return f"{describe(value.func)}({describe(value.args)}, {describe(value.keywords)})"
    if isinstance(value, Mapping):
        return f"mapping{describe(list(value.items()))}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    if hasattr(value, "__qualname__"):
        return inspect.getsource(value)  # So an edit of the function ends its stored results.
    return repr(value.tolist() if hasattr(value, "tolist") else value)


def _run_and_store(call: Callable[[], Any], file: Path) -> None:
    unfinished = file.with_suffix(f".{os.getpid()}")
    unfinished.write_bytes(pickle.dumps(call()))
    unfinished.replace(file)


def measure(calls: Iterable[Callable[[], T]]) -> list[T]:
    """Return the result of each call, and make only the calls whose result is not stored yet.

    Each call is a `partial` of a module's function. Calls run in other processes, side by side.
    """
    folder = RESULTS / version()
    folder.mkdir(parents=True, exist_ok=True)
    jobs = [(c, folder / hashlib.sha256(describe(c).encode()).hexdigest()[:24]) for c in calls]
    if missing := {file: call for call, file in jobs if not file.exists()}:
        with ProcessPoolExecutor(min(len(missing), len(os.sched_getaffinity(0)))) as pool:
            list(pool.map(_run_and_store, missing.values(), missing))
    return [pickle.loads(file.read_bytes()) for _, file in jobs]


def over_seeds(function: Callable[..., T], *arguments: Any, seeds: int) -> list[T]:
    """Measure `function(*arguments, seed)` for the seeds from 1 on."""
    return measure(partial(function, *arguments, seed) for seed in range(1, seeds + 1))


def percent(share: float) -> str:
    return f"{100 * share:.1f} %" if share < 0.1 else f"{100 * share:.0f} %"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Print a Markdown table as its rows arrive, and return it."""
    lines = [_line(header), _line(["---"] * len(header))]
    print("", *lines, sep="\n")
    for row in rows:
        lines.append(_line(row))
        print(lines[-1], flush=True)
    return "\n".join(lines) + "\n"


def _line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(f"{c:,}" if isinstance(c, int) else str(c) for c in cells) + " |"


def write_table(docs: Path, name: str, table: str) -> list[Path]:
    """Replace the table that follows `<!-- benchmarks.NAME -->`, and return the pages with one."""
    marker = re.compile(rf"(<!-- benchmarks\.{re.escape(name)} -->\n\n)(\|.*\n)*\n?")
    pages = [page for page in sorted(docs.rglob("*.md")) if marker.search(page.read_text())]
    for page in pages:
        page.write_text(
            marker.sub(lambda found: f"{found[1]}{table}\n", page.read_text()).rstrip() + "\n"
        )
    return pages


def main(module: str, description: str | None, tables: Mapping[str, Table]) -> None:
    """Run the tables that the command line names. `module` is the name in the docs' markers."""
    parser = argparse.ArgumentParser(f"python -m benchmarks.{module}", description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(tables)}; by default all")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--seeds", type=int, help="in place of each table's own number")
    choice.add_argument("--write", action="store_true", help="put the tables into the docs")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(tables):
        parser.error(f"no such part: {', '.join(unknown)}")
    for part in options.parts or tables:
        header, rows, seeds = tables[part]
        text = print_table(header, rows(options.seeds or seeds))
        if options.write:
            pages = write_table(ROOT / "docs", f"{module} {part}", text)
            print("\nWritten to:", ", ".join(page.name for page in pages) or "no page")
