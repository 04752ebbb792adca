"""An undamped five-storey shear building, at rest until a harmonic load starts.

x holds the load's shape on the five floors, then its frequency in rad/s. Responses are in metres.
"""

import numpy as np

MASS, STIFFNESS, LOAD = 45e3, 20e6, 100e3  # kg, N/m, N
TIMES = np.linspace(0, 1, 101)

_DRIFT = np.eye(5) - np.eye(5, k=-1)  # floor displacements -> storey drifts
_squares, _vectors = np.linalg.eigh(STIFFNESS / MASS * _DRIFT.T @ _DRIFT)
FREQUENCIES = np.sqrt(_squares)
SHAPES = _vectors / np.sqrt(MASS)  # one mass-normalised mode in each column
_FREE = np.sin(FREQUENCIES[:, None] * TIMES) / FREQUENCIES[:, None]


def _modal_histories(x: np.ndarray) -> np.ndarray:
    """(sample, mode, time), from the exact solution of q'' + w^2 q = f sin(forcing t)."""
    forcing = x[:, 5, None]
    amplitudes = LOAD * (x[:, :5] @ SHAPES) / (FREQUENCIES**2 - forcing**2)
    return amplitudes[:, :, None] * (np.sin(forcing * TIMES)[:, None] - forcing[:, None] * _FREE)


def drift(x: np.ndarray) -> np.ndarray:
    """The largest drift of any storey at any time, from all five modes."""
    return np.abs(_DRIFT @ SHAPES @ _modal_histories(x)).max(axis=(1, 2))


def displacement(x: np.ndarray) -> np.ndarray:
    """Twice the largest floor displacement, from the modes on either side of the forcing."""
    above = np.searchsorted(FREQUENCIES, x[:, 5])[:, None]
    near = (np.arange(5) == above) | (np.arange(5) == above - 1)
    return 2 * np.abs(SHAPES @ (near[:, :, None] * _modal_histories(x))).max(axis=(1, 2))
