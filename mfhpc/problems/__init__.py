"""Reference problems with known answers, for tests, benchmarks and trying methods out."""

from mfhpc.problems.analytic import (
    circle,
    four_branch,
    hyperbola,
    linear,
    parabola,
    plane,
    polygon,
    quadratic,
)
from mfhpc.problems.base import Problem
from mfhpc.problems.physical import beam, building, cavity, heat
from mfhpc.problems.synthetic import bimodal, borehole, exponential, herbie

__all__ = [
    "Problem",
    "beam",
    "bimodal",
    "borehole",
    "building",
    "cavity",
    "circle",
    "exponential",
    "four_branch",
    "heat",
    "herbie",
    "hyperbola",
    "linear",
    "parabola",
    "plane",
    "polygon",
    "quadratic",
]
