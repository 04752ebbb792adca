"""The settings of `auto` and `kde-ais`. docs/auto.md says what each part is measured to be worth.

None of them decides what is estimated. They trade precision against time, or one risk against
another. A few constants that only one formula needs stand beside that formula.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mfhpc.surrogates.gaussian_process import GaussianProcessSurrogate
from mfhpc.surrogates.protocol import PriorKnowledge, Surrogate
from mfhpc.surrogates.settings import SurrogateSettings


@dataclass(frozen=True)
class Settings(SurrogateSettings):
    surrogate: Callable[[PriorKnowledge, SurrogateSettings], Surrogate] = GaussianProcessSurrogate

    # Rounds
    rounds: int = 24  # More rounds learn sooner, but each takes time to think.
    largest_first_round: int = 24  # Little is known at first, so a large budget starts slowly, ...
    round_growth: float = 0.08  # ... and then a round is this share of all before it.
    first_design: float = 0.125  # At most this share of the budget precedes the first surrogate.
    runs_to_stop: int = 25  # Fewer cannot show that a surrogate is as good as it claims.

    # Shares of a round's HF runs. The rest go where the surrogate is unsure.
    wary_share: float = 0.22  # These go where it would be unsure, were its errors thrice as large.
    even_share: float = 0.16  # These go evenly over the pool, whatever the surrogate says.
    seeking_share: float = 0.5  # These are added where failure is likeliest, while few have failed.
    # These look for other failure regions: as a rule, and at most.
    exploratory_shares: tuple[float, float] = (0.1, 0.35)
    # As the runs' part of the CoV falls from this to 0, they turn to looking for other regions.
    sure_cov: float = 0.007

    # LF models
    exploration_share: float = 0.12  # At most this share of the budget precedes the first HF run.
    lf_share: float = 0.3  # They get this share of a round's cost, until their worth is known.
    trial_period: float = 0.25  # No model is given up before this share of the budget is spent.
    least_paid_points: int = 250  # A pool with LF runs is not tried unless it can have so many.

    # Pools
    pool_size: int = 2000  # A round's HF runs are chosen from at least so many points.
    search_size: int = 500  # Subset simulation on the surrogate has so many samples in a level.
    final_size: int = 2**17  # The last estimate is a sum over at most so many points, ...
    pool_cov: float = 0.04  # ... or enough for a CoV of this over the root of the number of runs.

    # The estimate
    surprise_below: float = 1e-3  # A failure that was less likely than this is a surprise.
    largest_cov: float = 0.3  # Beyond this, the variance is itself too uncertain to be trusted.

    # The handover to subset simulation
    test_runs: tuple[int, int] = (100, 160)  # Plain runs judge the skill: at first, and in doubt.

    # The weighted sample
    answer_points: int = 2**15
    draws: int = 16
