"""Brings faults on a campaign at random, and counts what they cost.

    python -m benchmarks.soak [--backend local|mpi|slurm] [--namespaces] [--faults 100]

A result is lost if a sample is run again after the store has held it. Each further start of a
sample, and each control run, counts as a whole run of repeated solver time.
"""

import argparse
import contextlib
import json
import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import mfhpc
from benchmarks.soak import faults, sites
from benchmarks.soak.case import Case

SITES = {"local": sites.Local, "mpi": sites.Mpi, "slurm": sites.Slurm}
MOST_REPEATED = 0.1
_BUDGET_FOR_A_FAULT = 24  # enough for the campaign to outlast them all
_MAY_DIFFER = {"lost": None, "set_aside": None}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--backend", choices=list(SITES), default="local")
    parser.add_argument("--namespaces", action="store_true", help="and cut links; as root")
    parser.add_argument("--faults", "--kills", type=int, default=100)
    parser.add_argument("--workers", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=1.0, help="of one solver run")
    parser.add_argument("--seed", type=int, default=1, help="of the faults")
    arguments = parser.parse_args()
    if arguments.namespaces and arguments.backend != "slurm":
        parser.error("--namespaces needs --backend slurm")
    return arguments


def soak(case: Case, arguments: argparse.Namespace) -> tuple[dict[str, Any], Counter[str]]:
    """The result, and the faults that were brought."""
    kind = sites.SlurmOnHosts if arguments.namespaces else SITES[arguments.backend]
    shares = faults.SHARES | (faults.SHARES_OF_CUTS if arguments.namespaces else {})
    site, rng = kind(case, arguments.workers, arguments.seconds), random.Random(arguments.seed)
    with contextlib.ExitStack() as stack:
        site.open(stack)
        site.start()
        stack.callback(site.stop)
        drawn = faults.draw(shares, arguments.faults, rng)
        brought = faults.bring_all(site, drawn, arguments.seconds, rng)
        out, _ = site.process.communicate()
    if site.process.returncode:
        sys.exit(f"The campaign did not finish. See {case.folder / 'run.log'}")
    return json.loads(out), brought


def report(case: Case, result: dict[str, Any], expected: dict[str, Any]) -> bool:
    """Whether the promises were kept."""
    starts, ends, controls = map(case.calls, ("start", "end", "control-start"))
    again = starts.total() - len(starts) + controls.total()
    matched = result | _MAY_DIFFER == expected | _MAY_DIFFER
    print(f"solver runs      {result['calls']['hf']}")
    print(f"results lost     {case.lost()} of the {len(case.stored)} stored before a fault")
    print(f"samples blamed   {result['errors']['hf']}")
    print(f"runs repeated    {again} ({again / len(starts):.1%}), {controls.total()} as controls")
    print(f"  that had ended {ends.total() - len(ends)}")
    print(f"answer matched   {'yes' if matched else 'NO'}")
    return matched and not case.lost() and again < MOST_REPEATED * len(starts)


def main() -> int:
    arguments = parse()
    folder = Path(tempfile.mkdtemp(prefix="mfhpc-soak-")).resolve()
    case = Case(folder, _BUDGET_FOR_A_FAULT * arguments.faults)
    os.environ["SOAK_SECONDS"] = "0"
    expected, began = mfhpc.run(case.study).to_dict(), time.monotonic()
    result, brought = soak(case, arguments)
    print(f"backend          {arguments.backend}, {arguments.workers} workers")
    print(f"faults           {brought.total()}:", *(f"{n} {f}," for f, n in brought.items()))
    print(f"time             {time.monotonic() - began:.0f} s")
    if report(case, result, expected) and brought.total() == arguments.faults:
        shutil.rmtree(folder)
        return 0
    print(f"FAILED. The files are in {folder}")
    return 1


if __name__ == "__main__":
    sys.exit(main())
