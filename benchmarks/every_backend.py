"""Runs every method on Dask or on MPI, and compares each result with the serial one.

python -m benchmarks.every_backend
mpiexec -n 3 python -m benchmarks.every_backend mpi
"""

import sys
import warnings

import mfhpc
from benchmarks.runner import print_table
from mfhpc import methods, problems

BUDGET, ADAPTIVE_BUDGET = 300, 60
OF_THE_BACKEND = ("lost", "set_aside", "progress")


def _answer(method: str, **backend: object) -> dict[str, object]:
    budget = ADAPTIVE_BUDGET if methods.find_method(method).reuses else BUDGET
    with warnings.catch_warnings(action="ignore"):  # that a method has no use for LF
        result = mfhpc.run(problems.four_branch(0.02).study(method, budget, 1), **backend)
    return {key: value for key, value in result.to_dict().items() if key not in OF_THE_BACKEND}


def main() -> None:
    backend = {"backend": "mpi"} if sys.argv[1:] == ["mpi"] else {"workers": 2}
    same = {method: _answer(method, **backend) == _answer(method) for method in methods.METHODS}
    print_table(
        ("method", "the serial result"), ((m, "yes" if s else "NO") for m, s in same.items())
    )
    sys.exit(not all(same.values()))


if __name__ == "__main__":
    main()
