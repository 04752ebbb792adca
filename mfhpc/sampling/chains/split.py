"""Splits a budget between LF exploration (N_E) and paired HF runs (N_Q), within fixed values."""

import math
from typing import NamedTuple, Protocol

from mfhpc.sampling.chains.demc import LEAST_CHAINS
from mfhpc.sampling.chains.paired import BURN_IN
from mfhpc.sampling.context import Context
from mfhpc.sampling.fixed_split import fixed_hf_runs, require_at_least, too_small
from mfhpc.sampling.subset.levels import LEAST_SIZE

_LEAST_N_Q = 48
_MOST_N_E = 5_000_000  # by then P_L is known to a fraction of a percent
_REJECTION = 0.7  # typical of a DE-MC proposal


class Split(NamedTuple):
    """The numbers of LF exploration calls and of HF runs."""

    n_e: int
    n_q: int


class ChainLayout(Protocol):
    """The options that fix the number, length and thinning of the chains."""

    @property
    def chains(self) -> int | None: ...
    @property
    def chain_length(self) -> int | None: ...
    @property
    def thin(self) -> int | None: ...


class BudgetSplitter:
    """Chooses N_E, N_Q, the number of chains and their thinning.

    The budget is N_Q w + (N_E + c N_Q) w_L, where the chains use c LF calls for each HF one.
    """

    def __init__(
        self,
        context: Context,
        lf: str,
        keys: ChainLayout,
        level_size: int | None = None,
        move_calls: int = 1,
    ) -> None:
        """Choose the first thinning and the number of chains.

        `level_size` fixes exploration at one pass. A proposal takes `move_calls` LF calls.
        """
        self._level_size = level_size
        self._context, self._keys, self._move_calls = context, keys, move_calls
        self._w, self._w_l = context.costs["hf"], context.costs[lf]
        self._done, self._chain_calls, self._length = Split(0, 0), 0, 0
        self.thin = self._first_thin()
        self.lf_per_hf = self._lf_per_hf(self.thin)
        self.chains = self._count_chains()

    def _lf_per_hf(self, thin: int) -> float:
        return self._move_calls * thin / (1 - _REJECTION**thin)

    def _first_thin(self) -> int:
        """Return the sweeps between HF runs: more if LF costs little, but within a fixed r."""
        budget = self._context.budget
        if self._keys.thin:
            return self._keys.thin
        thin = min(max(1, round(math.sqrt(self._w / self._w_l / self._move_calls))), 16)
        if budget.r is None:
            return thin
        room = budget.r / 2
        if budget.n_e:  # then the chains are all that can take up r
            room = budget.r - budget.n_e / max(self._n_q_for_r(), 1)
            thin = math.ceil(room)
        return max((t for t in range(1, thin + 1) if 1.1 * self._lf_per_hf(t) <= room), default=1)

    def _count_chains(self) -> int:
        n_q = self.split(self._context.remaining).n_q
        # Each chain pays for its own burn-in.
        return self._keys.chains or min(max(n_q // 24, LEAST_CHAINS, min(24, n_q // 6)), 192)

    def price(self, split: Split) -> float:
        return split.n_e * self._w_l + split.n_q * (self._w + self.lf_per_hf * self._w_l)

    def _least(self) -> Split:
        budget, keys = self._context.budget, self._keys
        n_e = budget.n_e or 3 * (self._level_size or LEAST_SIZE)
        n_q = max(_LEAST_N_Q, 4 * (keys.chains or 0))
        if budget.r is not None and not budget.n_q:
            n_q = max(n_q, math.ceil(n_e / max(budget.r - self.lf_per_hf, budget.r / 4)))
        return Split(n_e, budget.n_q or n_q)

    def least_budget(self) -> float:
        budget, least = self._context.budget, self._least()
        require_at_least(budget, "n_e", LEAST_SIZE)
        burn_in = BURN_IN * self.thin * self._move_calls * (self._keys.chains or LEAST_CHAINS)
        if budget.r is None:
            return self.price(least) + burn_in * self._w_l
        if budget.r * least.n_q < least.n_e + max(burn_in, least.n_q):
            raise too_small("r", (least.n_e + burn_in) / least.n_q + self.lf_per_hf)
        return least.n_q * (self._w + budget.r * self._w_l)

    def exploration_allowance(self) -> int:
        """Return the most calls that the first pass may take, should failure be far away."""
        budget, total = self._context.budget, self._context.remaining
        if budget.n_e:
            return budget.n_e
        if budget.r is not None:
            return self.split(total).n_e
        kept = self.price(Split(0, self._least().n_q)) if budget.n_q else total / 2
        kept = min(kept, total - self._least().n_e * self._w_l)
        kept = max(kept, self.least_budget() - self._least().n_e * self._w_l)
        return min(int((total - kept) / self._w_l + 1e-6), _MOST_N_E)

    def observe(self, done: Split, chain_calls: int, length: int) -> None:
        """Take note of a round's calls, and of the chains' length after it."""
        new_q, new_calls = done.n_q - self._done.n_q, chain_calls - self._chain_calls
        self._done, self._chain_calls, self._length = done, chain_calls, length
        if new_q and new_calls and length > 3:
            self.lf_per_hf = chain_calls / done.n_q
            budget = self._context.budget
            if budget.r and budget.n_e and not self._keys.thin and self._n_q_for_r() > done.n_q:
                left = budget.r * self._n_q_for_r() - budget.n_e - chain_calls
                # The last sweep may be only partly used.
                left -= 2 * self.thin * self.chains * self._move_calls
                room = left / (self._n_q_for_r() - done.n_q)
                self.thin = max(1, int(0.97 * self.thin * room * new_q / new_calls))

    def _n_q_for_r(self) -> int:
        return fixed_hf_runs(self._context.budget, self._w, self._w_l) or 0

    def split(self, total: float, of_e: float = 1.0, of_q: float = 0.0) -> Split:
        """Return the split that minimises of_e / N_E + of_q / N_Q, and undoes nothing (Eq. 44).

        With `of_q` = 0, as before any HF run, exploration gets a quarter of the budget.
        """
        budget, done = self._context.budget, self._done
        pair = self.price(Split(0, 1))
        n_e, n_q = budget.n_e, budget.n_q
        if n_e is None and self._level_size:
            n_e = done.n_e or 3 * self._level_size
        if self._length >= (self._keys.chain_length or math.inf):
            return self._fit(total, n_e or self._rest(total, done.n_q), math.inf)
        if budget.r is not None:
            n_q = self._n_q_for_r()
            for_chains = n_q * self.lf_per_hf * (1.0 if done.n_q >= n_q else 1.1)
            all_lf = int(budget.r * n_q)
            spare = all_lf - self._chain_calls if done.n_q >= n_q else all_lf - for_chains
            n_e = n_e or int(max(spare, all_lf / 4 if not done.n_e else 0))
        if n_e is None and n_q is not None:
            n_e = self._rest(total, n_q if done.n_q >= n_q else 1.02 * n_q)
        if n_e is None:
            e, q = math.sqrt(of_e * self._w_l), math.sqrt(of_q * pair)
            # Some always goes to HF: a variance that has been small so far may not stay so.
            share = min(e / (e + q), 0.8) if of_q else 0.25
            n_e = min(int(share * total / self._w_l), _MOST_N_E)
        return self._fit(total, n_e, n_q or math.inf)

    def _rest(self, total: float, n_q: float) -> int:
        """Return the exploration calls that `total` buys beside `n_q` runs of HF."""
        return min(int((total - n_q * self.price(Split(0, 1))) / self._w_l), _MOST_N_E)

    def _fit(self, total: float, n_e: int, most_n_q: float) -> Split:
        """Return the split with about `n_e` exploration calls that gives HF the rest of `total`."""
        done, pair = self._done, self.price(Split(0, 1))
        n_e = max(done.n_e, min(n_e, int((total - done.n_q * pair) / self._w_l + 1e-6)))
        # This is rounded up, since the chains stop by themselves when the budget is spent.
        n_q = math.ceil((total - n_e * self._w_l) / pair)
        if self._context.budget.n_q or self._context.budget.r:
            n_q = int(most_n_q) if math.isfinite(most_n_q) else n_q
        if self._keys.chain_length and self._keys.chains:
            n_q = min(n_q, self._keys.chain_length * self._keys.chains)
        return Split(n_e, max(done.n_q, n_q))

    def chain_allowance(self, best: Split) -> int:
        """Return the number of LF calls that the chains may still make."""
        r = self._context.budget.r
        return 2**62 if r is None else max(0, int(r * best.n_q) - best.n_e - self._chain_calls)
