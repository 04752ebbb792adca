"""The trained network as a model. It refuses to load if its weights are missing or stale."""

from pathlib import Path

import network
import numpy as np
from models import fine

_ADVICE = "Run `python train.py` in the kit's folder"

# An import alone might find the weights of another copy of the kit.
if not Path(__file__).with_name("weights.py").exists():
    raise RuntimeError(f"the network's weights.py is missing. {_ADVICE}")
try:
    from weights import CHECK, LAYERS
except (ImportError, SyntaxError):
    raise RuntimeError(f"the network's weights.py is damaged. {_ADVICE}") from None

_LAYERS = [(np.array(matrix), np.array(bias)) for matrix, bias in LAYERS]


def peak(x: np.ndarray) -> np.ndarray:
    return network.peak(_LAYERS, x)


def peak_gradient(x: np.ndarray) -> np.ndarray:
    return network.peak_gradient(_LAYERS, x)


def _is_current() -> bool:
    """Return whether the solver and the network still give what they gave at a training point."""
    x, *then = CHECK
    try:
        return np.allclose([fine(np.array(x)), *peak(np.array([x]))], then, rtol=1e-7, atol=0)
    except ValueError:  # the number of inputs or of points has changed
        return False


if not _is_current():
    raise RuntimeError(f"weights.py was trained for another models.py or network.py. {_ADVICE}")
