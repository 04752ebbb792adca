"""Metropolis-adjusted Langevin chains on the density of L-BF-IS.

Roberts and Tweedie, "Exponential convergence of Langevin distributions and their discrete
approximations". The Metropolis step keeps the density exact however rough the gradient is.
"""

import math
from typing import Literal

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.densities.tanh import Tanh

Gradient = Literal["model", "differences", "none"]

_TARGET_ACCEPTANCE = 0.574
_TUNING_SWEEPS = 30
_DIFFERENCE = 1e-3  # in standard deviations: large enough for a solver that prints few digits


def calls_per_move(gradient: Gradient, dim: int) -> int:
    return 1 + dim if gradient == "differences" else 1


def _first_step(dim: int) -> float:
    return 0.5 / dim ** (1 / 3)


def stride(dim: int, sweeps: int) -> float:
    """Return about how much of the Langevin diffusion's time passes in so many sweeps."""
    return sweeps * _TARGET_ACCEPTANCE * _first_step(dim)


class Langevin:
    """Langevin chains that move together, and tune their common step in the first sweeps."""

    def __init__(
        self,
        context: Context,
        name: str,
        model: str,
        seeds: Runs,
        density: Tanh,
        guide: Tanh,
        gradient: Gradient,
    ) -> None:
        """Start chains that sample `density`, and drift along the gradient of `guide`."""
        self._context, self._name, self._model, self._guide = context, name, model, guide
        self._rng, self._density, self._gradient = context.rng(name), density, gradient
        self.u, self.g = seeds.u.copy(), seeds.g.copy()
        self._score = -self.u if gradient == "none" else None
        self._step = _first_step(context.dim)
        self.sweeps = self.calls = self.accepted = 0

    def __len__(self) -> int:
        return len(self.g)

    def most_calls(self, sweeps: int) -> int:
        moves = (sweeps + (self._score is None)) * len(self)
        return moves * calls_per_move(self._gradient, self._context.dim)

    async def _evaluate(self, name: str, u: Floats) -> tuple[Runs, Floats]:
        """Return the runs, and the gradient of the log density (Cheng and Doostan, Eq. 2.20)."""
        context, model, (n, dim) = self._context, self._model, u.shape
        self.calls += n * calls_per_move(self._gradient, dim)
        step = context.evaluate(f"{self._name}/{name}", model, u, self._gradient == "model")
        if self._gradient != "differences":
            runs = await step
            gradient = np.zeros((n, dim)) if runs.gradient is None else runs.gradient
        else:
            beside = (u[:, None] + _DIFFERENCE * np.eye(dim)).reshape(-1, dim)
            shifted = await context.evaluate(f"{self._name}/{name}/differences", model, beside)
            runs = await step
            with np.errstate(invalid="ignore"):  # both may have ended in an error
                gradient = (shifted.g.reshape(n, dim) - runs.g[:, None]) / _DIFFERENCE
            gradient[~np.isfinite(gradient)] = 0
        return runs, self._guide.slope(runs.g)[:, None] * gradient - runs.u

    def _log_density(self, u: Floats, g: Floats) -> Floats:
        return self._density.log_factor(g) - np.square(u).sum(axis=1) / 2

    async def sweep(self) -> Bools:
        """Propose one move for every chain, and return which chains moved."""
        if self._score is None:
            _, self._score = await self._evaluate("seeds", self.u)
        # The steps have many sizes, since the density is steep at LF's limit and gentle elsewhere.
        tau = self._step * np.exp(self._rng.uniform(-1, 1, (len(self), 1)))
        ahead = self.u + tau * self._score
        proposal = ahead + np.sqrt(2 * tau) * self._rng.standard_normal(ahead.shape)
        runs, score = await self._evaluate(str(self.sweeps), proposal)
        there, back = runs.u - ahead, self.u - runs.u - tau * score
        log_ratio = self._log_density(runs.u, runs.g) - self._log_density(self.u, self.g)
        log_ratio += ((there**2 - back**2) / (4 * tau)).sum(axis=1)
        moved = log_ratio > -self._rng.standard_exponential(len(self))
        self.u[moved], self.g[moved] = runs.u[moved], runs.g[moved]
        self._score[moved] = score[moved]
        self.sweeps += 1
        self.accepted += int(moved.sum())
        if self.sweeps <= _TUNING_SWEEPS:
            self._step *= math.exp(2 * (moved.mean() - _TARGET_ACCEPTANCE) / math.sqrt(self.sweeps))
        return moved
