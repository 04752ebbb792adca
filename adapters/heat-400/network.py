"""A small neural network from the conductivity field to the logarithm of the peak temperature.

Like a neural operator, it sees the field and not the 400 inputs. The field is so smooth that
16 points describe it.
"""

import numpy as np
from models import WAVES

_SIDE = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2  # Chebyshev's points
P, Q = (axis.ravel() for axis in np.meshgrid(_SIDE, _SIDE))
_SCALE = np.sqrt(2 / WAVES)

Layers = list[tuple[np.ndarray, np.ndarray]]  # a matrix and a bias each


def _angles(x: np.ndarray) -> np.ndarray:
    """Return the angle of each wave at each point, in the shape (sample, wave, point)."""
    return x[:, WAVES:].reshape(len(x), 3, WAVES).mT @ np.array([P, Q, np.ones(len(P))])


def field(x: np.ndarray) -> np.ndarray:
    """Return log(K - 3) at the points, for each row of x."""
    return _SCALE * np.einsum("nw,nwp->np", x[:, :WAVES], np.cos(_angles(x)))


def pull_back(x: np.ndarray, by_field: np.ndarray) -> np.ndarray:
    """Convert a derivative with respect to the field into one with respect to x."""
    angles, by_sum = _angles(x), _SCALE * by_field[:, None]
    by_angle = -x[:, :WAVES, None] * np.sin(angles) * by_sum
    by_weight = (np.cos(angles) * by_sum).sum(axis=2)
    return np.hstack([by_weight, by_angle @ P, by_angle @ Q, by_angle.sum(axis=2)])


def forward(layers: Layers, inputs: np.ndarray) -> list[np.ndarray]:
    """Return the inputs of each layer, then the output."""
    values = [inputs]
    for matrix, bias in layers[:-1]:
        values.append(np.tanh(values[-1] @ matrix + bias))
    matrix, bias = layers[-1]
    return [*values, values[-1] @ matrix + bias]


def backward(layers: Layers, values: list[np.ndarray], by_output: np.ndarray) -> list[np.ndarray]:
    """Return the derivatives with respect to the network's inputs, then to each layer's sums."""
    by = [by_output]
    for (matrix, _), hidden in zip(layers[:0:-1], values[-2:0:-1], strict=True):
        by.append(by[-1] @ matrix.T * (1 - hidden**2))
    return [by[-1] @ layers[0][0].T, *reversed(by)]


def peak(layers: Layers, x: np.ndarray) -> np.ndarray:
    return np.exp(forward(layers, field(x))[-1][:, 0])


def peak_gradient(layers: Layers, x: np.ndarray) -> np.ndarray:
    values = forward(layers, field(x))
    return pull_back(x, backward(layers, values, np.exp(values[-1]))[0])


def draw(rng: np.random.Generator, n: int) -> np.ndarray:
    """Draw n rows of x from the distributions of the study."""
    return np.hstack([rng.standard_normal((n, 3 * WAVES)), rng.uniform(0, 2 * np.pi, (n, WAVES))])
