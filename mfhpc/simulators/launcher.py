"""How a site starts a solver that has several ranks or threads."""

import os
from dataclasses import dataclass

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)


def pinned_threads(threads: int) -> dict[str, str]:
    return dict.fromkeys(_THREAD_VARIABLES, str(threads))


@dataclass(frozen=True)
class Launcher:
    def command(self, arguments: list[str], ranks: int, threads: int) -> list[str]:
        return ["mpiexec", "-n", str(ranks), *arguments] if ranks > 1 else arguments

    def environment(self, ranks: int, threads: int) -> dict[str, str]:
        return {**os.environ, **pinned_threads(threads)}
