"""The physical examples of the CVIS and L-BF-IS papers. Their solvers are those of the kits."""

from mfhpc.problems.base import Problem, from_kit


def building(lf_cost: float = 0.4) -> Problem:
    """Build example 2: a five-storey shear building. The probability is good to 0.5 %."""
    return from_kit("building", 4.14e-3, lf={"cost": lf_cost})


def cavity(zeta: float = 1.5, lf_cost: float = 0.25) -> Problem:
    """Build example 3: Navier-Stokes against Stokes, whose speed is scaled by `zeta`."""
    return from_kit("cavity", 2.548e-3, lf={"cost": lf_cost, "fails_above": 0.75 / zeta})


def beam(lf_cost: float = 0.001) -> Problem:
    """Build a composite cantilever: plane stress against Euler-Bernoulli. It needs scikit-fem."""
    return from_kit("beam", 1.6637e-3, lf={"cost": lf_cost})


def heat(lf_cost: float = 0.025) -> Problem:
    """Build a plate whose conductivity has 400 inputs. The probability is good to 1 %."""
    return from_kit("heat-400", 1.686e-3, lf={"cost": lf_cost})
