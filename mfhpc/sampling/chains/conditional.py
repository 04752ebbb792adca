"""Adaptive conditional sampling: Markov chains that stay below a threshold of g.

Papaioannou, Betz, Zwirglmaier and Straub, "MCMC algorithms for subset simulation".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.sampling.context import Runs, Sampler, gather

_TARGET_ACCEPTANCE = 0.44
_GROUP_CHAINS = 25  # enough to tune a step size on


class Chains(NamedTuple):
    """The states that `sample_below` visited, and how its proposals fared."""

    states: Runs  # the seeds among them
    seed: Ints  # for each state, the seed that its chain began at
    scale: float  # the tuned step, between 0 and 1
    accepted: int
    avoided: int  # proposals that ended in an error, and were rejected for it


async def sample_below(
    context: Sampler,
    name: str,
    model: str,
    seeds: Runs,
    within: Callable[[Runs], Bools],
    calls: int,
    scale: float,
    read: Callable[[Runs], Runs],
    groups: int,
) -> Chains:
    """Extend `seeds`, which follow the inputs' distribution given `within`, by `calls` states.

    `read` may give each run another g. There are at most so many `groups` of chains.
    """
    m = len(seeds)
    order = context.rng(name).permutation(m)  # so that chance picks the longer chains
    lengths = calls // m + (np.arange(m) < calls % m)

    async def group(number: int, members: Ints, steps: Ints) -> Chains:
        rng, tuned, accepted = context.rng(f"{name}/{number}"), scale, 0
        states, seed, avoided = [seeds.take(members)], [members], 0
        for t in range(steps[0]):
            current = states[-1].take(slice(np.count_nonzero(steps > t)))
            u = crank_nicolson(rng, current.u, tuned)
            proposal = read(await context.evaluate(f"{name}/{number}/{t}", model, u))
            inside = within(proposal)
            states.append(proposal.where(inside, current))
            seed.append(members[: len(u)])
            accepted += int(inside.sum())
            avoided += int((proposal.error & ~inside).sum())
            excess = inside.mean() - _TARGET_ACCEPTANCE
            tuned = min(tuned * math.exp(excess / math.sqrt(t + 1)), 1.0)
        return Chains(Runs.join(states), np.concatenate(seed), tuned, accepted, avoided)

    # Groups tune themselves apart, so that none waits for another's slow run.
    n = min(max(1, m // _GROUP_CHAINS), groups)
    done = await gather(context, (group(k, order[k::n], lengths[k::n]) for k in range(n)))
    return Chains(
        Runs.join([chains.states for chains in done]),
        np.concatenate([chains.seed for chains in done]),
        float(np.mean([chains.scale for chains in done])),
        sum(chains.accepted for chains in done),
        sum(chains.avoided for chains in done),
    )


def crank_nicolson(rng: np.random.Generator, u: Floats, sigma: float) -> Floats:
    """Propose moves that leave the standard normal distribution unchanged, in any dimension."""
    return np.sqrt(1 - sigma**2) * u + sigma * rng.standard_normal(u.shape)
