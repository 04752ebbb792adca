"""Steady heat flow in the unit square, -div(K grad u) = 1, with u = 0 on the edge.

    K(p, q) = 3 + exp(sqrt(2 / 100) * sum of weight * cos(a p + b q + phase) over 100 waves)

x holds the 100 weights, then the a, the b and the phases. The response is the largest u on a grid
of five-point differences, in which K on a link is the mean of K at its two nodes.
"""

from functools import cache

import numpy as np

WAVES, BASE = 100, 3.0
FINE, COARSE = 60, 4  # cells along a side
_SCALE = np.sqrt(2 / WAVES)


def _waves(x: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """exp(i (a p + phase)) and exp(i b q), each as (sample, node, wave)."""
    _, a, b, phase = np.split(x, 4, axis=1)
    steps = np.exp(1j / cells * np.array([a, b]))
    powers = np.empty((cells + 1, *steps.shape), complex)
    powers[0, 0], powers[0, 1] = np.exp(1j * phase), 1
    for node in range(cells):  # far cheaper than a cosine at each node
        np.multiply(powers[node], steps, out=powers[node + 1])
    along_p, along_q = powers.transpose(1, 2, 0, 3)
    return along_p, along_q


def _conductivity(x: np.ndarray, along_p: np.ndarray, along_q: np.ndarray) -> np.ndarray:
    # The real part of a complex product, as a real product of half the work.
    left = (x[:, None, :WAVES] * along_p).conj().view(float)
    return BASE + np.exp(_SCALE * left @ along_q.view(float).mT)


@cache
def _sines(cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The Laplacian's eigenvectors at all nodes of a side, and its eigenvalues on the square."""
    modes = np.arange(1, cells)
    vectors = np.sqrt(2 / cells) * np.sin(np.pi / cells * np.outer(np.arange(cells + 1), modes))
    vectors[-1] = 0
    values = 2 - 2 * np.cos(np.pi / cells * modes)
    return vectors, values[:, None] + values


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nij->n", first, second)[:, None, None]


def _solve(k: np.ndarray, load: np.ndarray) -> np.ndarray:
    """By conjugate gradients. K is smooth, so a Laplacian scaled by it preconditions well."""
    vectors, values = _sines(k.shape[1] - 1)
    k_p, k_q, scale = (k[:, 1:] + k[:, :-1]) / 2, (k[:, :, 1:] + k[:, :, :-1]) / 2, k**-0.5
    u, direction, heat = np.zeros((3, *k.shape))
    residual, last = load, np.inf
    for _ in range(100):
        modes = vectors.T @ (scale * residual) @ vectors
        guess = scale * (vectors @ (modes / values) @ vectors.T)
        error = _dot(residual, guess)
        going = error > 1e-20 * _dot(load, u)  # each sample stops by itself, whatever its batch
        if not going.any():
            return u
        direction = guess + error / last * direction
        flux_p, flux_q = k_p * np.diff(direction, axis=1), k_q * np.diff(direction, axis=2)
        heat[:, 1:-1, 1:-1] = -np.diff(flux_p[:, :, 1:-1], axis=1) - np.diff(flux_q[:, 1:-1])
        step = np.divide(error, _dot(direction, heat), out=np.zeros_like(error), where=going)
        u, residual = u + step * direction, residual - step * heat
        last = np.where(going, error, np.inf)
    raise ArithmeticError("conjugate gradients did not converge")


def _temperature(k: np.ndarray) -> np.ndarray:
    return _solve(k, np.full(k.shape, (k.shape[1] - 1) ** -2.0))


def peak(x: np.ndarray, cells: int) -> np.ndarray:
    return _temperature(_conductivity(x, *_waves(x, cells))).max(axis=(1, 2))


def fine(x: np.ndarray) -> float:
    return float(peak(x[None], FINE)[0])


def coarse(x: np.ndarray) -> np.ndarray:
    return peak(x, COARSE)


def coarse_gradient(x: np.ndarray) -> np.ndarray:
    """By the adjoint method: one more solve, with a unit source at the hottest node."""
    along_p, along_q = _waves(x, COARSE)
    k = _conductivity(x, along_p, along_q)
    u = _temperature(k)
    hottest = np.eye(u[0].size)[u.reshape(len(x), -1).argmax(axis=1)]
    adjoint = _solve(k, hottest.reshape(u.shape))

    by_k = np.zeros_like(k)
    for nodes, u_, adjoint_ in ((by_k, u, adjoint), (by_k.mT, u.mT, adjoint.mT)):
        links = np.diff(u_) * np.diff(adjoint_) / 2
        nodes[:, :, 1:] -= links
        nodes[:, :, :-1] -= links
    by_sum = _SCALE * (k - BASE) * by_k

    position = np.linspace(0, 1, COARSE + 1)
    plain, times_p, times_q = (
        (along_p * (field @ along_q)).sum(axis=1)
        for field in (by_sum, by_sum * position[:, None], by_sum * position)
    )
    weights = x[:, :WAVES]
    return np.hstack([plain.real, *(-weights * part.imag for part in (times_p, times_q, plain))])
