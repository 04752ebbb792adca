"""Markov chains on an LF model, with HF runs streaming behind them."""

from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.sampling.context import Context, Runs, gather, shares
from mfhpc.sampling.estimate import variance_of_sum
from mfhpc.sampling.weighted import Collector, WeightedSample

BURN_IN = 3  # kept states' worth of sweeps that are thrown away first
_GROUP_CHAINS = 24
_MOST_GROUPS = 16
_LEAST_BATCHES = 20


class MarkovKernel(Protocol):
    """Chains that move together, and their current states."""

    u: Floats
    g: Floats
    sweeps: int
    calls: int
    accepted: int

    def __len__(self) -> int: ...

    def most_calls(self, sweeps: int) -> int:
        """Return the most LF calls that the next sweeps may take."""

    async def sweep(self) -> Bools:
        """Propose one move for every chain, and return which chains moved."""


class Quota(NamedTuple):
    """The most that a round may use."""

    cost: float
    hf: int
    lf: int


@dataclass(frozen=True)
class PairedStates:
    """The results of both models at the chains' kept states, repeats included."""

    lf: Floats  # g
    hf: Floats
    unsure: Bools  # of hf
    batch: Ints  # for replicated batch means
    fresh: Bools  # whether the state differs from the one before it in its chain
    state: Ints  # its number among the distinct ones, at each of which HF has run

    def variance(self, terms: Floats) -> tuple[float, float]:
        """Return the variance of the mean of `terms`, and its degrees of freedom.

        Replicated batch means (Argon and Andradottir, "Replicated batch means for steady-state
        simulations"), with whole chains as batches where there are enough chains.
        """
        return variance_of_sum(np.bincount(self.batch, terms - terms.mean()) / len(terms))

    def failed(self, errors_safe: bool) -> Bools:
        return (self.hf <= 0) & ~(self.unsure & errors_safe)

    @property
    def errors(self) -> tuple[int, int]:
        """The number of errors among the HF runs, and the number of those runs."""
        return int((self.unsure & self.fresh).sum()), int(self.fresh.sum())

    def kappa(self, weights: Floats, limit: float, errors_safe: bool) -> float | None:
        """Return the share of HF's failure probability that lies where LF's g is at most `limit`.

        This is Eq. 46 of the CVIS paper. Return None if HF has not failed.
        """
        terms = weights * self.failed(errors_safe)
        return float((terms * (self.lf <= limit)).sum() / terms.sum()) if terms.any() else None


class _Group:
    """One population of chains. HF runs once for each distinct state, and never holds them up."""

    def __init__(
        self, context: Context, name: str, lf: str, chains: MarkovKernel, groups: int
    ) -> None:
        self._context, self._name, self._lf_cost = context, name, context.costs[lf]
        self.chains, self.collector = chains, Collector(context, name, groups)
        self.rows: list[Ints] = []  # for each kept sweep, the number of each chain's state
        self.lf = np.empty(0)  # g of each distinct state
        self.asked = 0
        self._unasked = np.empty((0, context.dim))
        self._pending: deque[tuple[int, Awaitable[Runs]]] = deque()  # with their rounds
        self._hf: list[tuple[Floats, Bools]] = []

    async def extend(self, number: int, quota: Quota, thin: int, length: float) -> None:
        """Move the chains and start HF at their new states, within round `number`'s quota."""
        hf_cost, lf_before, hf_before = self._context.costs["hf"], self.chains.calls, self.asked
        while True:
            lf, hf = self.chains.calls - lf_before, self.asked - hf_before
            max_cost = quota.cost - lf * self._lf_cost - hf * hf_cost
            if room := min(len(self._unasked), quota.hf - hf, max(0, int(max_cost / hf_cost))):
                u, self._unasked = self._unasked[:room], self._unasked[room:]
                runs = self._context.evaluate(f"{self._name}/hf/{self.asked}", "hf", u)
                self._pending.append((number, runs))
                self.asked += room
                continue
            sweeps = thin if self.rows else BURN_IN * thin
            most = self.chains.most_calls(sweeps)
            affordable = most <= quota.lf - lf and most * self._lf_cost + hf_cost <= max_cost
            if len(self._unasked) or hf == quota.hf or len(self.rows) >= length or not affordable:
                return
            await self._keep_after(sweeps)

    async def _keep_after(self, sweeps: int) -> None:
        """Make so many sweeps, and keep the states that the chains are then in."""
        moved = np.full(len(self.chains), not self.rows)
        for _ in range(sweeps):
            moved |= await self.chains.sweep()
        numbers = len(self.lf) + np.cumsum(moved) - 1
        self.rows.append(np.where(moved, numbers, self.rows[-1]) if self.rows else numbers)
        self.lf = np.concatenate([self.lf, self.chains.g[moved]])
        self._unasked = self.chains.u[moved]

    async def collect(self, upto: int) -> None:
        """Wait for the HF runs of the rounds up to and including `upto`."""
        while self._pending and self._pending[0][0] <= upto:
            runs = await self._pending.popleft()[1]
            self._hf.append((runs.g, runs.unsure))
            self.collector.add_independent(runs, np.ones(len(runs)))

    @property
    def collected(self) -> bool:
        return bool(self._hf)

    def pairs(self, pieces: int) -> list[np.ndarray]:
        """Return the fields of `PairedStates`, up to the first state whose HF run is still out.

        Each chain is cut into `pieces` batches.
        """
        if not self.collected:
            return []
        hf, unsure = map(np.concatenate, zip(*self._hf, strict=True))
        states, width = np.concatenate(self.rows), len(self.chains)
        states = states[: np.argmax(np.append(states >= len(hf), True))]
        place = np.arange(len(states))
        batch = place % width * pieces + place * pieces // len(states)
        fresh = np.append(np.ones(width, bool), states[width:] != states[:-width])[: len(states)]
        return [self.lf[states], hf[states], unsure[states], batch, fresh, states]


class PairedChains:
    """Groups of chains that sample one density, each group at its own pace."""

    def __init__(
        self, context: Context, lf: str, seeds: Runs, kernel: Callable[[str, Runs], MarkovKernel]
    ) -> None:
        self._context, self.size, self.rounds = context, len(seeds), 0
        n = min(max(1, self.size // _GROUP_CHAINS), _MOST_GROUPS)
        self._groups = []
        for k in range(n):
            name = f"chains/{k}"
            chains = kernel(name, seeds.take(slice(k, None, n)))
            self._groups.append(_Group(context, name, lf, chains, n))

    @property
    def hf_calls(self) -> int:
        return sum(group.asked for group in self._groups)

    @property
    def lf_calls(self) -> int:
        return sum(group.chains.calls for group in self._groups)

    @property
    def length(self) -> int:
        return min(len(group.rows) for group in self._groups)

    @property
    def acceptance(self) -> float:
        proposals = sum(group.chains.sweeps * len(group.chains) for group in self._groups)
        return sum(group.chains.accepted for group in self._groups) / max(proposals, 1)

    async def extend(self, quota: Quota, thin: int, length: float) -> None:
        """Run one round. Return when the chains have moved, while the HF runs are still out."""
        n = len(self._groups)
        cost = quota.cost * (1 - 1e-12) / n  # round-off must not take us over the budget
        quotas = map(Quota, [cost] * n, shares(quota.hf, n), shares(quota.lf, n))
        work = zip(self._groups, quotas, strict=True)
        await gather(self._context, (g.extend(self.rounds, q, thin, length) for g, q in work))
        self.rounds += 1

    async def collect(self, lag: int = 0) -> PairedStates | None:
        """Wait for the HF runs of all but the last `lag` rounds."""
        for group in self._groups:
            await group.collect(self.rounds - 1 - lag)
        pieces = -(-_LEAST_BATCHES // self.size)
        parts, batches, states = [], 0, 0
        for group in self._groups:
            if fields := group.pairs(pieces):
                fields[3] += batches
                fields[5] = fields[5] + states
                batches, states = fields[3].max() + 1, fields[5].max() + 1
                parts.append(fields)
        return PairedStates(*map(np.concatenate, zip(*parts, strict=True))) if parts else None

    def sample(self, pairs: PairedStates, weights: Floats, divisor: Floats) -> WeightedSample:
        """Return the HF runs as a weighted sample.

        It is that of an estimator which divides a weighted sum over the `pairs` by the sum of
        `divisor`.
        """
        runs = WeightedSample.join([g.collector.sample() for g in self._groups if g.collected])
        batches = np.zeros(runs.size, int)
        batches[pairs.state] = pairs.batch
        of_states = np.bincount(pairs.state, weights / divisor.sum(), runs.size)
        shares = np.bincount(batches[pairs.state], divisor / divisor.sum(), pairs.batch.max() + 1)
        return runs.times(of_states[runs.groups].astype(float))._replace(
            groups=batches[runs.groups], size=len(shares), divisor=shares.astype(float)
        )
