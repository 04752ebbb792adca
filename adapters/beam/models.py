"""A cantilever with two stiff flanges and a soft web with five holes, under a uniform load.

x holds the load per unit length, then Young's moduli of the top flange, the bottom flange and
the web. Both models return the largest downward deflection of the top edge.
"""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg, sparse

if TYPE_CHECKING:
    import skfem

LENGTH, WEB, FLANGE, RADIUS, POISSON = 50.0, 5.0, 0.1, 1.5, 0.3  # the width is 1
HOLES = (5.0, 15.0, 25.0, 35.0, 45.0)
CELLS = 2  # quadratic elements over the height of the web; an even number

# The top flange, the bottom flange and the web, with y measured from the middle of the web.
_AREAS = np.array([FLANGE, FLANGE, WEB])
_CENTRES = np.array([1, -1, 0]) * (WEB + FLANGE) / 2


def _inertias(moduli: np.ndarray) -> np.ndarray:
    """Each part's second moment of area about the neutral axis."""
    axis = moduli @ (_AREAS * _CENTRES) / (moduli @ _AREAS)
    return _AREAS**3 / 12 + _AREAS * (_CENTRES - axis[:, None]) ** 2


def euler_bernoulli(x: np.ndarray) -> np.ndarray:
    """Without shear and without the holes."""
    return x[:, 0] * LENGTH**4 / (8 * (x[:, 1:] * _inertias(x[:, 1:])).sum(axis=1))


def euler_bernoulli_gradient(x: np.ndarray) -> np.ndarray:
    inertias = _inertias(x[:, 1:])  # EI is least about the neutral axis, so its shift drops out
    stiffness = (x[:, 1:] * inertias).sum(axis=1, keepdims=True)
    return euler_bernoulli(x)[:, None] * np.hstack([1 / x[:, :1], -inertias / stiffness])


def _patches(cells: int) -> list[np.ndarray]:
    """Structured grids of points x + iy that tile the beam. Every other point is a vertex."""
    side = np.linspace(-WEB / 2, WEB / 2, 2 * cells + 1)
    gap = np.linspace(WEB / 2, WEB, cells + 1)
    flange = np.linspace(WEB / 2, WEB / 2 + FLANGE, 3)
    edge, outward = (WEB / 2 + 1j * side)[:, None], np.linspace(0, 1, cells + 1)
    quarter = edge * ((1 - outward) * RADIUS / abs(edge) + outward)  # from the hole to its square
    bay = [quarter * turn for turn in (1, 1j, -1, -1j)]
    bay += [(xs[:, None] + 1j * side) for xs in (gap, -gap)]
    bay += [(xs[:, None] + 1j * ys) for xs in (side, gap, -gap) for ys in (flange, -flange)]
    return [patch + centre for centre in HOLES for patch in bay]


def _mesh(cells: int) -> "skfem.MeshQuad2":
    import skfem

    # The nine nodes of an element: its corners, the middles of its edges, its centre.
    order = ((0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1), (1, 1))
    elements = np.array(
        [
            [patch[i + di, j + dj] for di, dj in order]
            for patch in _patches(cells)
            for i in range(0, patch.shape[0] - 1, 2)
            for j in range(0, patch.shape[1] - 1, 2)
        ]
    )
    points, nodes = np.unique(elements.round(9), return_inverse=True)
    return skfem.MeshQuad2(np.array([points.real, points.imag]), nodes.reshape(-1, 9).T)


class Beam:
    """Stiffness is linear in the moduli, so each part is assembled once."""

    def __init__(self, cells: int) -> None:
        import skfem
        from skfem.models.elasticity import linear_elasticity

        mesh, element = _mesh(cells), skfem.ElementVector(skfem.ElementQuad2())
        basis = skfem.Basis(mesh, element, intorder=4)
        x, y = basis.doflocs
        free = np.flatnonzero(x > 1e-6)
        free = free[np.lexsort((y[free], x[free].round(6)))]  # along the beam, for a narrow band

        plane_stress = linear_elasticity(POISSON / (1 - POISSON**2), 1 / (2 + 2 * POISSON))
        height = mesh.p[1, mesh.t].mean(axis=0)
        parts = [
            plane_stress.assemble(basis.with_elements(np.flatnonzero(part)))[free][:, free]
            for part in (height > WEB / 2, height < -WEB / 2, abs(height) < WEB / 2)
        ]
        lower = [sparse.tril(part).tocoo() for part in parts]
        self._entries = [((part.row - part.col, part.col), part.data) for part in lower]
        self._shape = 1 + max((part.row - part.col).max() for part in lower), len(free)

        # Positive y stands for downward, which changes nothing in a linear problem.
        vertical = np.isin(free, basis.split_indices()[1])
        self._top = np.flatnonzero(vertical & (y[free] > WEB / 2 + FLANGE - 1e-6))
        self._load = np.zeros(len(free))
        along = np.append(0, x[free][self._top])
        simpson = np.diff(along[::2])[:, None] * np.array([1, 4, 1]) / 6
        shares = np.bincount(
            (np.arange(0, len(along) - 1, 2)[:, None] + np.arange(3)).ravel(), simpson.ravel()
        )
        self._load[self._top] = shares[1:]  # the first node is clamped

    def deflection(self, x: np.ndarray) -> float:
        band = np.zeros(self._shape, order="F")
        for modulus, (places, values) in zip(x[1:], self._entries, strict=True):
            band[places] += modulus * values
        u = linalg.solveh_banded(
            band, self._load, overwrite_ab=True, lower=True, check_finite=False
        )
        return float(x[0] * u[self._top].max())


@cache
def beam() -> Beam:
    return Beam(CELLS)


def finite_elements(x: np.ndarray) -> float:
    """Plane stress, on nine-node elements that follow the holes."""
    return beam().deflection(x)
