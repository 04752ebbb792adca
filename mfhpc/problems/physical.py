"""The building and the cavity of the CVIS paper. Their solvers are those of the kits."""

from mfhpc.problems.base import Problem, from_kit


def building(lf_cost: float = 0.4) -> Problem:
    """Example 2: a five-storey shear building. The probability is good to 0.5 %."""
    return from_kit("building", 4.14e-3, lf={"cost": lf_cost})


def cavity(zeta: float = 1.5, lf_cost: float = 0.25) -> Problem:
    """Example 3: Navier-Stokes against Stokes, whose speed is scaled by `zeta`."""
    return from_kit("cavity", 2.6e-3, lf={"cost": lf_cost, "fails_above": 0.75 / zeta})
