"""Differential-evolution Markov chains on the inputs' density times a function of g.

Ter Braak and Vrugt, "Differential evolution Markov chain with snooker updater and fewer chains".
"""

import math
from collections.abc import Callable

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.sampling.context import Context, Runs

LEAST_CHAINS = 8


class Population:
    """A population of differential-evolution chains, which moves one half at a time.

    Each half takes its differences from the other, frozen half, so its runs go in parallel.
    """

    def __init__(
        self,
        context: Context,
        name: str,
        model: str,
        seeds: Runs,
        log_factor: Callable[[Floats], Floats],  # of g; never above 0
    ) -> None:
        self._context, self._name, self._model = context, name, model
        self._rng, self._log_factor = context.rng(name), log_factor
        self.u, self.g = seeds.u.copy(), seeds.g.copy()
        self._log_s = log_factor(self.g)
        self.sweeps = self.calls = self.accepted = 0

    def __len__(self) -> int:
        return len(self.g)

    def most_calls(self, sweeps: int) -> int:
        return sweeps * len(self)

    async def sweep(self) -> Bools:
        """Propose one move for every chain, and return which chains moved."""
        moved, middle = np.zeros(len(self), bool), len(self) // 2
        halves = slice(0, middle), slice(middle, None)
        for side in (0, 1):
            mine, others = halves[side], halves[1 - side]
            u, log_ratio = propose(self._rng, self.u[mine], self.u[others])
            # The Metropolis test, solved for the log factor that a proposal needs. No factor is
            # above 1, so a proposal that needs more is rejected without a run.
            needed = self._log_s[mine] - log_ratio - self._rng.standard_exponential(len(u))
            candidates = np.flatnonzero(needed < 0)
            name = f"{self._name}/{self.sweeps}/{side}"
            runs = await self._context.evaluate(name, self._model, u[candidates])
            log_s = self._log_factor(runs.g)
            accept = log_s > needed[candidates]
            chains = mine.start + candidates[accept]
            self.u[chains], self.g[chains] = runs.u[accept], runs.g[accept]
            self._log_s[chains], moved[chains] = log_s[accept], True
            self.calls += len(candidates)
        self.sweeps += 1
        self.accepted += int(moved.sum())
        return moved


def propose(rng: np.random.Generator, u: Floats, others: Floats) -> tuple[Floats, Floats]:
    """Return proposals, and their log Hastings ratios under the standard normal distribution."""
    n, dim = u.shape
    a, b, pivot = others[np.argsort(rng.random((n, len(others))), axis=1)[:, :3].T]
    move, size = rng.random((2, n, 1))
    noise = rng.standard_normal((n, dim))

    # One move in ten has gamma = 1, which jumps from the mode of b to that of a.
    gamma = np.where(move < 0.1, 1.0, (0.5 + size / 2) * 2.38 / math.sqrt(2 * dim))
    proposal = u + gamma * (a - b) + 1e-4 * noise

    snooker = (move >= 0.1) & (move < 0.2)
    line = u - pivot
    stretch = (1.2 + size) * _dot(a - b, line) / np.maximum(_dot(line, line), 1e-300)
    proposal = np.where(snooker, u + stretch * line, proposal)
    log_ratio = (_dot(u, u) - _dot(proposal, proposal)) / 2
    log_ratio += snooker * (dim - 1) * np.log(np.maximum(np.abs(1 + stretch), 1e-300))

    # Not in the paper. Differences span only as many directions as there are chains, and mix
    # slowly in many dimensions; Crank-Nicolson moves have neither fault.
    pcn = move > 1 - min(0.8, 0.2 + dim / 40)
    sigma = 0.1 + 0.8 * size
    proposal = np.where(pcn, np.sqrt(1 - sigma**2) * u + sigma * noise, proposal)
    return proposal, np.where(pcn, 0.0, log_ratio)[:, 0]


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)[:, None]
