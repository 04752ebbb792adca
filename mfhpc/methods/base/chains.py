"""Methods that explore with one LF model, then run HF on the states of Markov chains."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pydantic import Field

from mfhpc.methods.base import Plan, choose_lf_model
from mfhpc.methods.base.rounds import InRounds
from mfhpc.options import Options
from mfhpc.sampling.chains.demc import LEAST_CHAINS
from mfhpc.sampling.chains.paired import PairedChains, PairedStates, Quota
from mfhpc.sampling.chains.split import BudgetSplitter, Split
from mfhpc.sampling.context import Context
from mfhpc.sampling.discovery.search import EXPLORATORY
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.fixed_split import require_at_least

CHAINS = "the chains"  # their name among the shares of the variance
_GROWTH = 0.5  # a round spends this share of what has been spent, ...
_LARGEST_ROUND = 0.1  # ... or this share of the whole


class ChainKeys(Options):
    model: str | None = None
    chains: int | None = Field(None, ge=LEAST_CHAINS)
    chain_length: int | None = Field(None, ge=1)
    thin: int | None = Field(None, ge=1)


class OnChains(InRounds):
    """A method that explores with LF, and runs HF at the states of chains on an LF density."""

    can_fix = ("n_e", "n_q", "r")
    stage = "importance sampling"
    revision = 2
    splitter: BudgetSplitter

    def __init__(self, context: Context, keys: Any) -> None:
        super().__init__(context, keys)
        self.lf = choose_lf_model(keys.model, list(context.costs))
        self.follows(self.lf)
        self.pairs: PairedStates | None = None
        self.started = False

    @classmethod
    def check_models(cls, keys: Any, models: Sequence[str]) -> None:
        choose_lf_model(keys.model, models)

    @classmethod
    def steered_by(cls, keys: Any, model: str, step: str) -> bool:
        return not (model == "hf" and step.startswith((EXPLORATORY, "chains/")))

    @property
    @abstractmethod
    def explored(self) -> int:
        """The LF calls so far, but for those of the chains."""

    @abstractmethod
    async def _start(self) -> PairedChains:
        """Explore with LF, tune the density on what was found, and seed the chains in it."""

    @abstractmethod
    async def _refine(self, calls: int) -> None:
        """Explore further, with at most so many LF calls."""

    def _variances(self) -> tuple[float, float]:
        """Return the variance times the calls behind it, for exploration and for the chains."""
        assert self.pairs is not None and self.latest is not None
        share = self.latest.diagnostics.get("variance_share", {}).get(CHAINS, 1.0)
        return (1 - share) * self.explored, share * int(self.pairs.fresh.sum())

    @abstractmethod
    def estimate(self) -> Estimate: ...

    def least_budget(self) -> float:
        require_at_least(self.context.budget, "n_q", LEAST_CHAINS)
        return self.splitter.least_budget()

    def plan(self) -> Plan:
        split = self.splitter.split(self.context.remaining)
        calls = {"hf": split.n_q, self.lf: split.n_e + round(split.n_q * self.splitter.lf_per_hf)}
        return Plan(calls, self.splitter.chains, widen="chains", n_e=split.n_e)

    async def prepare(self) -> None:
        if not self.started:
            self.chains = await self._start()
            self.started = True

    def _done(self) -> Split:
        """Return the calls made so far."""
        return Split(self.explored, self.chains.hf_calls)

    async def spend(self) -> bool:
        """Move toward the best split of the whole budget (section 3.3 of the CVIS paper)."""
        context, splitter, chains = self.context, self.splitter, self.chains
        done, before = self._done(), context.remaining
        splitter.observe(done, chains.lf_calls, chains.length)
        spent = splitter.price(done)
        variances = (1.0, 0.0) if self.pairs is None else self._variances()
        best = splitter.split(spent + before, *variances)
        best = Split(*context.decide(f"split/{chains.rounds}", best))
        step = min(_GROWTH * spent, _LARGEST_ROUND * splitter.price(best))
        if self.latest is not None and (target := context.budget.target_cov):
            shortfall = self.decide(max(min(self.latest.cov / target, 9) ** 2 - 1, 0.1))
            step = min(step, spent * shortfall / 2)
        step = max(step, 2 * splitter.price(Split(0, chains.size)))
        share = min(1.0, step / max(splitter.price(best) - spent, step))
        for part in (share, 1.0):
            n_e, n_q = (math.ceil(part * (b - d)) for b, d in zip(best, done, strict=True))
            if self.pairs is None and n_q:  # until HF is seen, its need is not known
                n_e, n_q = 0, min(best.n_q - done.n_q, max(n_q, 2 * chains.size))
            reserve = (best.n_e - done.n_e) * context.costs[self.lf]
            quota = Quota(context.remaining - reserve, n_q, splitter.chain_allowance(best))
            await chains.extend(quota, splitter.thin, self.keys.chain_length or math.inf)
            await self._refine(min(n_e, context.affordable(self.lf)))
            if context.remaining < before:
                return True
        return False

    async def collect(self, lag: int) -> Estimate | None:
        self.pairs = await self.chains.collect(lag)
        if self.pairs is None:
            return None
        return replace(self.estimate(), n_e=self.explored).with_diagnostics(
            chains=self.chains.size,
            thin=self.splitter.thin,
            states=len(self.pairs.hf),
            acceptance=self.chains.acceptance,
        )

    def _warnings(self, limit: float, kappa: float | None) -> list[str]:
        """Return warnings if LF's limit had to be moved, or if LF may miss failures of HF."""
        warnings = []
        if limit:
            warnings.append(
                f"{self.lf} was never seen to fail, so its limit was moved by "
                f"{limit:.3g}. Give it a limit near which hf fails."
            )
        if kappa is None:
            warnings.append(f"The bound holds only where {self.lf} points to failure.")
        elif kappa < 0.5:
            warnings.append(
                f"kappa is {kappa:.2f}: {self.lf} misses most of hf's failures, so the interval "
                f"may be too narrow and the estimate too low. Make {self.lf}'s limit more cautious."
            )
        return warnings
