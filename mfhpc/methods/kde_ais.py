"""Adaptive importance sampling from kernel densities that a Gaussian process shapes.

After Renganathan and Booth (arXiv:2603.20959). It has the surrogate, the pools and the estimator
of `auto`. Its HF runs are plain draws from the kernel density, so they also give an importance
sampling estimate that owes the surrogate nothing but its aim.
"""

import math

from pydantic import Field

from mfhpc.methods.auto.loop import ActiveLearning, AdaptiveKeys
from mfhpc.sampling.context import Context
from mfhpc.sampling.estimate import Estimate
from mfhpc.wording.formats import format_probability


class KdeAisKeys(AdaptiveKeys):
    alpha: float = Field(0.85, gt=0, le=1)  # the power of the probability in a pilot point's weight


class KdeAis(ActiveLearning):
    Keys = KdeAisKeys
    selective = False

    def __init__(self, context: Context, keys: KdeAisKeys) -> None:
        super().__init__(context, keys)
        self.power = keys.alpha

    def exploratory_share(self) -> float:
        """Return the defensive share, which falls as the rounds go on."""
        return self.settings.exploratory_shares[1] / math.sqrt(len(self.batches.all) + 1)

    def describe(self, estimate: Estimate) -> str:
        trend = f" with {guides} as its trend" if (guides := self.lf_guides()) else ""
        plain = format_probability(estimate.diagnostics["plain_estimate"])
        return (
            f"A Gaussian process{trend} shaped {len(self.batches.all)} batches. Without its help "
            f"in the estimate, the same runs give {plain}."
        )

    def conclude(self, estimate: Estimate) -> Estimate:
        return (
            super().conclude(estimate).with_diagnostics(multifidelity_estimate=estimate.probability)
        )
