"""Steady flow in the unit square, all four of whose walls slide, by finite differences.

The unknown is the stream function psi at the inner nodes, with u = psi_y and v = -psi_x:

    nu * biharmonic(psi) = psi_y * laplacian(psi)_x - psi_x * laplacian(psi)_y

Central differences are used throughout. psi is 0 on the walls, and their speeds enter through
a ring of ghost nodes. Both models return the speed at the centre.
"""

from functools import cache

import numpy as np
from scipy.linalg import lapack

CELLS = 32

Stencil = dict[tuple[int, int], float]  # (offset in x, offset in y) -> weight


def _compose(first: Stencil, second: Stencil) -> Stencil:
    product: Stencil = {}
    for (i, j), a in first.items():
        for (k, m), b in second.items():
            product[i + k, j + m] = product.get((i + k, j + m), 0.0) + a * b
    return product


class Cavity:
    def __init__(self, cells: int) -> None:
        self.n, self.h = cells - 1, 1 / cells
        h = self.h
        laplacian = dict.fromkeys([(1, 0), (-1, 0), (0, 1), (0, -1)], 1 / h**2)
        laplacian[0, 0] = -4 / h**2
        self.dx = {(1, 0): 0.5 / h, (-1, 0): -0.5 / h}
        self.dy = {(0, 1): 0.5 / h, (0, -1): -0.5 / h}
        self.lap_x, self.lap_y = _compose(laplacian, self.dx), _compose(laplacian, self.dy)
        self.biharmonic = _compose(laplacian, laplacian)

        # For each offset: the nodes whose neighbour there is an unknown, and its place in
        # LAPACK's band storage. A ghost node mirrors the unknown just inside its wall.
        self.band = 2 * self.n
        rows = np.arange(self.n**2).reshape(self.n, self.n)
        unknown = np.pad(np.pad(rows, 1, constant_values=-1), 1, mode="reflect")
        self._places = {}
        for offset in self.biharmonic:
            columns = self._shifted(unknown, offset)
            inside = columns >= 0
            self._places[offset] = inside, (2 * self.band + rows - columns)[inside], columns[inside]

        # Stokes flow is linear in the wall speeds, so four solves serve for all.
        stiffness = self._factorise(self.biharmonic)
        still = np.zeros((self.n, self.n))
        loads = [self._apply(self.biharmonic, self._padded(still, walls)) for walls in np.eye(4)]
        self._stokes = np.array([-self._solve(stiffness, load) for load in loads])

    def _shifted(self, padded: np.ndarray, offset: tuple[int, int]) -> np.ndarray:
        i, j = offset
        return padded[2 + i : 2 + i + self.n, 2 + j : 2 + j + self.n]

    def _apply(self, stencil: Stencil, padded: np.ndarray) -> np.ndarray:
        return sum(weight * self._shifted(padded, offset) for offset, weight in stencil.items())

    def _padded(self, psi: np.ndarray, walls: np.ndarray) -> np.ndarray:
        """psi with the walls, and the ghost nodes that give each wall its speed."""
        top, bottom, left, right = 2 * self.h * walls
        padded = np.zeros((self.n + 4, self.n + 4))
        padded[2:-2, 2:-2] = psi
        padded[2:-2, -1], padded[2:-2, 0] = psi[:, -1] + top, psi[:, 0] - bottom
        padded[0, 2:-2], padded[-1, 2:-2] = psi[0] + left, psi[-1] - right
        return padded

    def _factorise(self, weights: dict) -> tuple[np.ndarray, np.ndarray]:
        matrix = np.zeros((3 * self.band + 1, self.n**2), order="F")
        for offset, (inside, diagonals, columns) in self._places.items():
            matrix[diagonals, columns] += np.broadcast_to(weights[offset], inside.shape)[inside]
        factors, pivots, _ = lapack.dgbtrf(matrix, self.band, self.band, overwrite_ab=True)
        return factors, pivots

    def _solve(self, factors: tuple[np.ndarray, np.ndarray], load: np.ndarray) -> np.ndarray:
        solution, _ = lapack.dgbtrs(factors[0], self.band, self.band, load.ravel(), factors[1])
        return solution.reshape(load.shape)

    def stokes(self, walls: np.ndarray) -> np.ndarray:
        return np.tensordot(walls, self._stokes, 1)

    def navier_stokes(self, walls: np.ndarray, nu: float, tries: int = 4) -> np.ndarray:
        """By Newton's method from Stokes flow or, failing that, from a more viscous flow."""
        psi = self._newton(self.stokes(walls), walls, nu)
        if psi is None and tries:
            psi = self._newton(self.navier_stokes(walls, 1.25 * nu, tries - 1), walls, nu)
        if psi is None:
            raise ArithmeticError(f"Newton's method did not converge at viscosity {nu:.3g}")
        return psi

    def _newton(self, psi: np.ndarray, walls: np.ndarray, nu: float) -> np.ndarray | None:
        stencils = self.dx, self.dy, self.lap_x, self.lap_y
        change = np.inf
        for _ in range(25):
            padded = self._padded(psi, walls)
            px, py, lx, ly = (self._apply(stencil, padded) for stencil in stencils)
            residual = nu * self._apply(self.biharmonic, padded) - py * lx + px * ly
            if change > 3e-3:  # nearer than this, the last Jacobian is as good as a new one
                weights = {offset: nu * weight for offset, weight in self.biharmonic.items()}
                for stencil, factor in zip(stencils, (ly, -lx, -py, px), strict=True):
                    for offset, weight in stencil.items():
                        weights[offset] = weights[offset] + weight * factor
                jacobian = self._factorise(weights)
            step = self._solve(jacobian, residual)
            psi, change = psi - step, np.abs(step).max()
            if change < 1e-9:
                return psi
        return None

    def centre_speed(self, psi: np.ndarray) -> float:
        """To fourth order: the failure probability moves by 10 % for 0.5 % in this speed."""
        c, slope = self.n // 2, np.array([1, -8, 0, 8, -1]) / (12 * self.h)
        return float(np.hypot(slope @ psi[c, c - 2 : c + 3], slope @ psi[c - 2 : c + 3, c]))


@cache
def cavity() -> Cavity:
    return Cavity(CELLS)


def navier_stokes(x: np.ndarray) -> float:
    """x: the speeds of the top, bottom, left and right walls, the density and the viscosity."""
    return cavity().centre_speed(cavity().navier_stokes(x[:4], nu=x[5] / x[4]))


def stokes(x: np.ndarray) -> float:
    return cavity().centre_speed(cavity().stokes(x[:4]))
