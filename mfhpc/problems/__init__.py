"""Reference problems with known answers, for tests, benchmarks and trying methods out."""

from mfhpc.problems.analytic import four_branch, hyperbola, parabola, plane, quadratic
from mfhpc.problems.base import Problem
from mfhpc.problems.physical import building, cavity

__all__ = [
    "Problem",
    "building",
    "cavity",
    "four_branch",
    "hyperbola",
    "parabola",
    "plane",
    "quadratic",
]
