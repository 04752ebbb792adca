"""Every tuning constant of `auto` and `kde-ais`. docs/auto.md says where each acts.

None of them decides what is estimated: they trade precision against time, or one risk against
another. Shares are of the HF runs unless they say otherwise.
"""

# Rounds
LEAST_RUNS = 20  # of HF, in a campaign
ROUNDS = 24  # into which a budget is cut: more learn sooner, but each takes time to think
LARGEST_FIRST_ROUND = 24  # HF runs. Little is known at first, so a large budget starts slowly ...
ROUND_GROWTH = 0.08  # ... and then a round is this share of all before it
ROUNDS_IN_BATCH = 2  # by default; `lag` batches are under way at a time
FIRST_DESIGN = 0.125  # the most that is spent before the first surrogate, ...
FIRST_RUNS = (40, 10)  # ... and the most runs: without an LF model, and with one
LEAST_RUNS_WITH_EARLIER = 5
RUNS_TO_STOP = 25  # fewer cannot show that a surrogate is as good as it claims
WIDE_RUNS_TO_STOP = 12  # fewer have not looked for other regions

# LF models
COSTLIEST = 0.7  # in HF runs; a model that costs more is left out
MOST_MODELS = 3  # that the surrogate is told about
USELESS = 0.3  # a rank correlation with HF below this draws a warning
EXPLORATION = (0.1, 0.15)  # of the budget, at most: in few inputs, and in many
# Its greatest cost in HF runs: as a rule; with a target_cov; and then for an emulator.
EXPLORATION_RUNS = (400, 40, 10)
FIRST_LF_SHARE = 0.3  # of a round's cost, until it is known what the LF models are worth
CHAIN_LF_SHARE = 0.8  # the same, on Markov chains, which need many more runs
EARLIER_LF_SHARE = 0.1  # of the budget, at most, for running them at earlier runs' points
LF_SHARES = (0.05, 0.9)  # the range of that share afterwards
LEAST_POINTS = 250  # if FIRST_LF_SHARE buys fewer, no pool is paid for where an emulator may do
FOR_SURVEY = 0.35  # of a model's exploration, for wide runs that test its emulator: ...
SURVEY_RUNS, SURVEY_SPREADS = 2000, (1.4, 3.0)  # ... at most so many, with these spreads
UNFORESEEN = 0.05  # those that fail with a smaller chance are followed up
EMULATOR_RUNS = 3  # of the LF model for each input, at least
EMULATOR_MISSES = 0.2  # of the variance of that model's ranks: with more, chains may take its place
TAKE_UP = 0.25  # the part of the campaign after which a paid pool may take the free one's place
PAID_POOL = 2.0  # is taken to be this much noisier, since its density is fitted to fewer points
RUNS_FOR_TARGET = 400  # of HF: what a campaign with a target_cov is taken to need at most
TRIAL = (0.15, 0.6)  # the part of the campaign in which an LF model may be given up
# A fitted density is used if it holds this share of the information, -log P, on where LF fails.
# If it holds less, failure lies in too many directions, and Markov chains take its place.
INFORMATION_HELD = 0.2
FEW_INPUTS = 15  # with no more than these, a density is always fitted

# Surrogates
REFIT_GROWTH = (1.15, 1.4)  # of the runs between fits of the parameters: below 100 runs, and above
FITTED_RUNS = (160, 400)  # to which parameters are fitted: 12 for each input, within this range
TRAINING_RUNS = (300, 500)  # that a Gaussian process holds: in a small campaign, and in a large one
CLASSIFIED_RUNS = 250  # that a classifier holds
EARLIER_RUNS = 400  # the most that are taken from other campaigns
PRIOR_STRETCH = 1.3  # a fitted process is about this much too confident, ...
PRIOR_RUNS = 5  # ... until more runs than this say otherwise
# Beyond so many standard deviations, a normal tail is shortened: that of mere doubt about a smooth
# function, and that of scatter which the runs have shown.
TRUSTED_SIGMAS = (1.5, 3.0)
RULED_OUT = 1e-3  # a failure with a smaller chance is a surprise

# Subset simulation on HF, where no surrogate has skill
PATIENCE = 4  # runs for each input, from which a surrogate may yet learn the directions that matter
LEFT_FOR_SUBSET = 2  # times the runs that have been made, and at least so many: ...
LEAST_LEFT = (200, 800)  # ... at the start, and later, when a needless trial would cost much
TRIAL_RUNS = (100, 160)  # plain ones that judge a surrogate: at first, and if that leaves doubt
SKILL = 0.5  # of HF's variance: a surrogate that explains less does worse than subset simulation
NEAR_LIMIT = 2.0  # a margin is judged if it is within this factor as near its limit as any
RUNS_FOR_A_SLOPE = 1.3  # in the budget, to learn a plane in all inputs and then use it
CHANCE_SLOPE = 0.2  # that an input stands out, though none matters

# Pools
POOL = 2000  # points from which a round's HF runs are chosen
POOL_FOR_EACH_RUN = 16  # if that is more
# Of the paid points, rounds use this share, but at least so many for each HF run. The rest wait for
# the last surrogate, and are drawn in stages of these shares, each from a density fitted anew.
ROUND_SHARE, ROUND_POINTS, LAST_STAGES = 0.4, 4, (0.15, 0.25, 0.6)
SEARCH_PARTICLES = 250  # in each of two subset simulations on the surrogate
POOL_VALUES = 2**22  # points times inputs, at a time
KEPT_VALUES = 2**25  # the same, for all the points at which an LF model has run
CHAIN_VALUES = 2**27  # about the most that chains may propose
# The last free pool's density is refitted to at most so many pilots of this size, until this share
# of their points is effective.
PILOTS, PILOT, EFFICIENT = 3, 12_000, 0.12
FINAL_POOL = 2**17  # the most free points behind the last estimate, which stops sooner if ...
POOL_VARIANCE = 0.08  # ... they add no more than this share to the other variance, or ...
POOL_COV = 0.04  # ... their cov is below this over the root of the number of HF runs
# Shares of a proposal: fitted to the last pool, to a search of the surrogate, and to LF's levels.
FITTED, SEARCHED, EXPLORED, DEFENSIVE = 0.6, 0.15, 0.07, 0.18

# Choosing HF runs
UNSURE = 0.62  # where the surrogate is unsure, which gives the least variance if it is right
WARY = 0.22  # where it would be unsure if ...
WARY_STRETCH = 3.0  # ... its errors were this many times larger
SEEKING = 0.5  # a further share, where failure is expected, until one has been seen, ...
FEW_LABELS = 20  # ... and while fewer runs than this outline a region that is known only by a label
EVEN = 0.16  # evenly over the pool, whatever the surrogate says
# As the cov that is due to the runs falls through this range, up to so much of UNSURE and WARY
# moves to EVEN, and WIDE grows as far toward its second value.
SURE, MOST_SPARE = (0.001, 0.007), 0.8
TURNED = 0.5  # of those and of the defensive share: as far out as failure lies, but elsewhere
SUSPECTS = 0.3  # of the same two: in rare states of discrete inputs, and where an emulated LF fails
# Solvers break on absurd values. No input goes further in a wide run, and in any other.
FARTHEST_WIDE, FARTHEST = 7.0, 8.0  # standard deviations
WIDE = (0.1, 0.35)  # far from the pool, to find other regions: once one is known, and before
NEGLIGIBLE = 1e-11  # a region that the surrogate expects, but with less probability, is not known

# The interval
WHOLE_REGION = 2  # a region that the sampling missed may be so many times as likely as it seems
BIAS = 0.05  # the surrogate's relative bias is taken as this times (B / S)^2, ...
SIGNIFICANT = 2.0  # ... and more where the squared correction is this many times its variance
MISSES_TO_TRUST = 20  # with so many terms, the correction's own variance begins to be believed
RESERVES = (
    0.85,
    0.7,
)  # a surrogate from these parts of the campaign takes the last one's place ...
WORSE = 4.0  # ... if the standard deviation of that one's estimate is this many times its own
LARGEST_TERM = 0.5  # a lone surprise T adds no more than this times the root of P max(P, T), ...
LEAST_TERM = 0.05  # ... but at least this share of T: were P smaller, T would hardly have been met
LATE = 0.7  # a region that was ruled out at this part of the campaign is found late
LATE_SHARE = 0.03  # of P: less than this is not worth a warning
LARGEST_COV = 0.3  # beyond this, the variance is itself too uncertain to be trusted

# The weighted sample
DRAWS = 24  # of the surrogate, at each point
ANSWER_POINTS = 2**15
FOR_GOALS = 0.7  # of those points, from a density for each probability that is asked for
