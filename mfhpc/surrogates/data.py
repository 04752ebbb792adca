"""The points at which surrogates predict, and the runs that they learn from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints


class Points(NamedTuple):
    """Points in standard normal space, with the margins of the LF models that ran there."""

    u: Floats  # (point, input)
    lf: Mapping[str, Floats] = {}  # by model: (point, margin), NaN after an error

    def take(self, rows: Ints | Bools | slice) -> Self:
        return type(self)(self.u[rows], {model: each[rows] for model, each in self.lf.items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Concatenate points, and keep the LF models that ran at all of them."""
        models = [model for model in parts[0].lf if all(model in part.lf for part in parts)]
        lf = {model: np.concatenate([part.lf[model] for part in parts]) for model in models}
        return cls(np.concatenate([part.u for part in parts]), lf)

    def lacks(self, models: Sequence[str]) -> Bools:
        """Mark the points at which one of these LF models has no result."""
        return np.isnan(np.hstack([self.u[:, :0], *(self.lf[m] for m in models)])).sum(axis=1) > 0


@dataclass(frozen=True)
class TrainingData:
    """The runs of one model. The first `earlier` of them were not chosen by this campaign."""

    points: Points
    margins: Floats  # (run, margin), NaN after an error
    earlier: int = 0

    def __len__(self) -> int:
        return len(self.margins)

    @property
    def error(self) -> Bools:
        return np.isnan(self.margins[:, 0])

    def plus(self, points: Points, margins: Floats) -> Self:
        points, margins = Points.join([self.points, points]), np.vstack([self.margins, margins])
        return replace(self, points=points, margins=margins)
