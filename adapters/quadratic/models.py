"""A quadratic limit state, and a biased and noisy copy of it. Failure is a response <= 0."""

import numpy as np

# One fixed realisation of a smooth random field with unit variance.
_WAVES = 40
_field = np.random.RandomState(0)  # this generator's stream never changes
_FREQUENCIES = 3 * _field.standard_normal((2, _WAVES))
_PHASES = _field.uniform(0, 2 * np.pi, _WAVES)


def high(x: np.ndarray) -> np.ndarray:
    a, b = x[:, 0], x[:, 1]
    return (a - 2) ** 2 + (b - 2) ** 2 - (a + b - 1) ** 2 / 2 + 3


def low(x: np.ndarray, bias: float = 1.0, noise: float = 1.0) -> np.ndarray:
    if noise == 0:
        return high(x) + bias
    field = np.sqrt(2 / _WAVES) * np.cos(x @ _FREQUENCIES + _PHASES).sum(axis=1)
    return high(x) + bias + noise * field
