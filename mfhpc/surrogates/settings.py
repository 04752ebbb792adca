"""The settings of surrogates. docs/auto.md says what each part is measured to be worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SurrogateSettings:
    refit_growth: float = 1.45  # Hyperparameters are fitted anew when many runs have grown so much.
    least_training_runs: int = 150  # A process holds these, more for each input and each run, ...
    most_training_runs: int = 450  # ... and never more than these.
    most_coordinates: int = 120  # In more inputs, a kernel sees only those whose slopes stand out.
    # A normal tail is shortened beyond so many standard deviations. The first figure is for doubt
    # about a smooth function, and the second for scatter that the runs have shown.
    trusted_sigmas: tuple[float, float] = (1.5, 3.0)

    def growth_to_refit(self, runs: int) -> float:
        """Return the growth that calls for a new fit. A fit to few runs is quick and soon stale."""
        return 1 + (self.refit_growth - 1) * runs / (runs + 150)

    def training_runs(self, dim: int, runs: int) -> int:
        """Return how many of so many runs a Gaussian process holds."""
        return min(self.least_training_runs + 10 * dim + runs // 10, self.most_training_runs)
