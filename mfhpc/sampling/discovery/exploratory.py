"""Says where exploratory runs go, which look for failure regions that nothing points to."""

import math
from collections.abc import Sequence

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling.densities.kde import Kde, Mixture

_FARTHEST = 7.0  # Solvers break on absurd values, so no input goes more standard deviations out.
_FOR_SUSPECTS, _FOR_OTHER_SIDES = 0.3, 0.35


def within_reach(u: Floats) -> Floats:
    return np.clip(u, -_FARTHEST, _FARTHEST)


def exploratory_density(
    dim: int, known: Kde | None, suspects: Sequence[Kde], furthest: float = 0.0
) -> Mixture:
    """Return a density that reaches the far tails, and that bounds all importance weights.

    It also covers the `suspects`, such as rare states, and the other sides of the origin as far
    out as the `known` failures. The share `furthest` goes to its widest part alone.
    """
    reach = min(1.0, math.sqrt(6 / dim))  # In many inputs, a wide density would miss everything.
    wide = [Kde.widened(dim, 1 + more * reach) for more in (0.0, 0.7, 1.6)]
    aimed = [(_FOR_SUSPECTS / len(suspects), kde) for kde in suspects]
    if known is not None and known.basis.shape[1]:
        aimed.append((_FOR_OTHER_SIDES, other_sides(known)))
    mixture = Mixture(list(zip((0.25, 0.35, 0.4), wide, strict=True))).joined(aimed)
    return mixture.joined([(furthest, wide[-1])]) if furthest else mixture


def other_sides(known: Kde) -> Kde:
    """Mirror half of a density's kernels in the origin, and turn the others about it at random.

    In many inputs, a wide density reaches no further along the directions that matter than along
    any other.
    """
    centres = -known.centres[::3]
    ways = np.random.default_rng(0).standard_normal(centres[::2].shape)
    radii = np.linalg.norm(centres[::2], axis=1) / np.linalg.norm(ways, axis=1)
    centres[::2] = ways * radii[:, None]
    return Kde(known.basis, centres, np.ones(centres.shape[1]), 1.0)
