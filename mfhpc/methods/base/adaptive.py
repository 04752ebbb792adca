"""What `auto` and `kde-ais` share: rounds in which a surrogate chooses the runs that teach it.

docs/auto.md describes the steps in the order in which they stand here.
"""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from mfhpc.arrays import Floats
from mfhpc.methods.base import Plan
from mfhpc.methods.base.rounds import InRounds
from mfhpc.options import Options
from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive import estimator, selection
from mfhpc.sampling.adaptive.batches import Batch, Batches
from mfhpc.sampling.adaptive.chain_pool import ChainPool
from mfhpc.sampling.adaptive.cheap_models import CheapModels
from mfhpc.sampling.adaptive.exploration import Exploration
from mfhpc.sampling.adaptive.goals import aim, goals, to_search
from mfhpc.sampling.adaptive.measurement import Measured, Measurement
from mfhpc.sampling.adaptive.opening import open_with
from mfhpc.sampling.adaptive.pools import Aim, Density, DensityPool, FreePool, Pool, run_cheap
from mfhpc.sampling.adaptive.proposal import Proposal
from mfhpc.sampling.adaptive.schedule import Round, Schedule
from mfhpc.sampling.adaptive.unvisited import allow_for_unvisited
from mfhpc.sampling.adaptive.warm_start import first_evidence
from mfhpc.sampling.adaptive.worth import Comparison, Models, Worth
from mfhpc.sampling.context import Context
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.levels import Levels
from mfhpc.sampling.reach import within_reach
from mfhpc.sampling.surrogates.learner import Learner
from mfhpc.sampling.surrogates.surrogate import Goal, Reading, Surrogate
from mfhpc.sampling.weighted import WeightedSample


class AdaptiveKeys(Options):
    batch: int | None = Field(None, ge=1)  # HF runs; `lag` batches are under way at a time
    lag: int = Field(2, ge=1, le=16)


class Adaptive(InRounds):
    Keys: ClassVar[type[AdaptiveKeys]] = AdaptiveKeys
    pins = ("n_e", "n_q", "r")
    reuses = True
    revision = 3
    aims = True
    power = 1.0  # of the chance, in the weights to which densities are fitted
    selective: ClassVar[bool] = True  # whether HF runs are chosen by the forecast, or evenly

    def __init__(self, context: Context, keys: AdaptiveKeys) -> None:
        super().__init__(context, keys)
        self.schedule = Schedule(context, keys.batch, keys.lag)
        self.cheap, self.proposal, self.batches = CheapModels(context), Proposal(context), Batches()
        self.exploration: Exploration | None = None
        self.learners: dict[Models, Learner] = {}
        self.surrogates: list[Surrogate] = []  # each that has been in use
        self.estimates: list[float] = []
        self._owed_wide = 0.5  # rounds are small, so fractions of a wide run are carried over
        self._n_e = 0
        self._spending = False
        self._goals = [Goal("fail")]  # of the last round
        self._worth: Worth | None = None  # of the LF models, by the last round
        self._questions_cov = 0.0
        self._last: Measured | None = None

    @classmethod
    def steered_by(cls, keys: Any, model: str, step: str) -> bool:
        return model != "hf"

    @property
    def _least_runs(self) -> int:
        return tuning.LEAST_RUNS_WITH_EARLIER if self.context.has_earlier else tuning.LEAST_RUNS

    def least_budget(self) -> float:
        return self.schedule.least_budget(self.cheap.used, self._least_runs)

    def plan(self) -> Plan:
        context, schedule, models = self.context, self.schedule, self.cheap.used
        emulate = self.cheap.may_be_emulated()
        explored = schedule.exploration(models, self._least_runs, emulate)
        explored = {model: min(n, context.budget.n_e or 5000) for model, n in explored.items()}
        left = context.remaining - sum(n * context.costs[model] for model, n in explored.items())
        # As if an emulator will do, so that the LF models run only beside HF's first runs.
        beside = self.cheap.unpaid_ratio() if emulate else 1 + self.cheap.ratio()
        price = context.costs["hf"] + beside * schedule.point_cost(models)
        n_q = schedule.pinned(models) or int(left / price + 1e-9)
        each = (left - n_q * context.costs["hf"]) / schedule.point_cost(models) if models else 0
        each = int(min(each, n_q * (context.budget.r or beside)))
        calls = {model: each + explored.get(model, 0) for model in models}
        n_e = sum(explored.values())
        return Plan({"hf": n_q, **calls}, schedule.workers(n_q), widen="batch", n_e=n_e)

    async def prepare(self) -> None:
        """Ask the LF models, choose the kind of pool, and learn from earlier runs."""
        context, cheap = self.context, self.cheap
        if self.learners:
            return
        if self.schedule.spare(cheap.used, self._least_runs) < 0 and not context.budget.r:
            cheap.keep(())
        emulate = cheap.may_be_emulated()
        allowances = self.schedule.exploration(cheap.used, self._least_runs, emulate)
        before = sum(context.calls.values())
        opening = await open_with(context, allowances, emulate, self.proposal)
        self._n_e = sum(context.calls.values()) - before
        self.exploration = found = opening.exploration
        if found and opening.needs_chains:
            self.pool: Pool = ChainPool(context, found, self.proposal)
            cheap.keep(self.pool.models)
            cheap.share = tuning.CHAIN_LF_SHARE
        else:
            if emulate:
                cheap.start_unpaid(tuple(opening.emulators))
            self.pool = self._density_pool()
        spare = self.schedule.spare(cheap.kept, self._least_runs)
        for_lf = min(spare, tuning.EARLIER_LF_SHARE * context.remaining)
        emulators = list(opening.emulators.values())
        self.evidence = await first_evidence(context, cheap.kept, for_lf, emulators)
        known = found.directions if found else np.empty((context.dim, 0))
        self.learners = {models: Learner(context, models, known) for models in cheap.options()}
        await self._learn(final=False)

    def _density_pool(self) -> Pool:
        models = self.cheap.used
        return (DensityPool if models else FreePool)(self.context, models, self.proposal)

    @property
    def surrogate(self) -> Surrogate | None:
        return self.learners[self.cheap.used].surrogate

    def _readings(self) -> list[Reading]:
        """Those that the runs are aimed at."""
        on_error: Any = self.context.limit_state("hf").on_error
        if self.errors_safe or not self.evidence.error.any():
            return [on_error if self.errors_safe else "fail"]
        # Errors that have a region to themselves, where nothing else fails, are the failures.
        region = self.surrogate is not None and self.surrogate.errors_have_boundary
        return ["fail"] if region and not self._failures("safe") else ["fail", "safe"]

    def _failures(self, reading: Reading) -> int:
        return self.evidence.failures(self.context.limit_state("hf"), reading == "fail")

    def wide_share(self) -> float:
        """Larger while nothing leads to failure: no run, no chains, and not the surrogate."""
        expected = self._last is not None and self._last.terms.total > tuning.NEGLIGIBLE
        led = self._failures(self._readings()[-1]) or isinstance(self.pool, ChainPool) or expected
        may_end_soon = self.context.budget.target_cov is not None and not self._has_looked_widely()
        if not led or may_end_soon:
            return tuning.WIDE[1]
        return float(np.interp(self._spare_share(), (0, 1), tuning.WIDE))

    def _spare_share(self) -> float:
        """Once the surrogate is sure of P, the greater risk lies where it has no doubt."""
        if self._last is None or (terms := self._last.terms).total <= tuning.NEGLIGIBLE:
            return 0.0
        cov = math.sqrt(estimator.of_hf(terms)[1]) / terms.total
        return float(np.interp(cov, tuning.SURE, (tuning.MOST_SPARE, 0)))

    def _has_looked_widely(self) -> bool:
        wide = sum(batch.design.n_wide for batch in self.batches.all)
        return wide >= tuning.WIDE_RUNS_TO_STOP or self.evidence.earlier > 0

    def _aim(self, targets: list[Goal]) -> Aim:
        return lambda weights, forecast: aim(weights, forecast, targets, self.power)

    async def spend(self) -> bool:
        """One round: extend the pool, choose HF runs from it, and add some that look widely."""
        # A new pool stays empty unless a round follows.
        if self._worth and self.schedule.next_round(self.cheap.kept, 0.0, self.pool.saved):
            self._reconsider(self._worth)
        context, models, on_chains = self.context, self.cheap.kept, isinstance(self.pool, ChainPool)
        planned = self.schedule.next_round(models, self.cheap.ratio(not on_chains), self.pool.saved)
        self._spending = planned is not None
        if planned is None:
            return False
        name = f"round/{len(self.batches.all)}"
        size, readings, share = context.decide(
            f"{name}/plan", (planned, self._readings(), self.wide_share())
        )
        round_ = Round(*size)
        self.stage = f"round {len(self.batches.all) + 1}"
        context.report(self.stage)

        self._owed_wide += round_.hf * share
        n = round_.hf - min(int(self._owed_wide), round_.hf)
        self._owed_wide -= round_.hf - n
        density = await self.pool.extend(f"{name}/pool", n, round_.points, round_.last)
        progress = self.schedule.progress(models)
        rule, targets, u, cheap, focus, worth = await context.compute(
            f"{name}/design", lambda: self._design(name, n, density, readings, progress)
        )
        self._goals = [Goal(*goal) for goal in targets]
        wide, n_wide = self.proposal.wide(self._spare_share()), round_.hf - len(u)
        far = within_reach(wide.sample(context.rng(f"{name}/wide"), n_wide))
        far, beside = await run_cheap(context, f"{name}/wide", models, far)
        if not self.cheap.paid:
            u, cheap = await run_cheap(context, f"{name}/chosen", models, u)
        design = selection.Design(
            selection.Rule(*rule), density, self.surrogate, self._goals, wide, n_wide
        )
        cheap = {model: np.concatenate([cheap[model], beside[model]]) for model in models}
        self.start(name, round_, design, np.concatenate([u, far]), cheap)
        self.pool.adopt(focus, u)
        self._worth = worth and Worth(*worth)
        return True

    def start(
        self,
        name: str,
        round_: Round,
        design: selection.Design,
        u: Floats,
        cheap: dict[str, Floats],
    ) -> None:
        """Run HF at a round's points."""
        rows = self.evidence.earlier + self.schedule.hf + np.arange(round_.hf)
        runs = self.context.evaluate(f"{name}/hf", "hf", u)
        self.batches.all.append(Batch(design, runs, cheap, rows))
        self.schedule.started(round_, self.cheap.kept)
        self.lag, self._spending = round_.lag, True

    def _design(
        self, name: str, n: int, density: Density, readings: list[Reading], progress: float
    ) -> Any:
        rng, sample, surrogate = self.context.rng(name), self.pool.candidates(), self.surrogate
        sample = sample.take(np.flatnonzero(np.abs(sample.u).max(axis=1) <= tuning.FARTHEST))
        forecast = focus = worth = None
        targets = list(map(Goal, readings))
        if surrogate is not None and len(sample.u):
            forecast = surrogate.forecast(sample.u, sample.cheap)
            targets = goals(self.context.questions, readings, sample.weights, forecast)
            focus = self.pool.focus(rng, sample, forecast, self._aim(targets))
            if self.cheap.kept:
                comparison = Comparison(sample, forecast, readings[-1], self.cheap.price)
                on_chains = isinstance(self.pool, ChainPool)
                worth = self.cheap.judge(
                    comparison, self.learners, progress, self.evidence, on_chains
                )
        guide, seeking = forecast if self.selective else None, not self._failures(readings[-1])
        rule, chosen = selection.choose(
            rng, n, sample, density, guide, targets, seeking, self._spare_share()
        )
        return rule, targets, chosen.u, chosen.cheap, focus, worth

    def _reconsider(self, worth: Worth) -> None:
        """Move cost between the models, and give up those that are not worth theirs."""
        self.cheap.adopt(worth)
        models, before = self.cheap.used, self.pool.models
        if bool(models) != bool(before):
            self.pool = self._density_pool()
            self.proposal.settled = self.proposal.fitted if models else None
        if before and models != before:
            self.pool.models, self.batches.first_weighted = models, len(self.batches.all)
        self.learners = {option: self.learners[option] for option in self.cheap.options()}

    async def _learn(self, final: bool) -> bool:
        """Bring the surrogates up to date. Returns whether their parameters were fitted anew."""
        context, evidence = self.context, self.evidence
        runs = context.budget.total / context.costs["hf"]
        informed = bool(self.cheap.informing)
        first = min(context.dim + 2, tuning.FIRST_DESIGN * runs, tuning.FIRST_RUNS[informed])
        if not final and (
            len(evidence) < max(first, 4) or len(evidence) == getattr(self.surrogate, "runs", 0)
        ):
            return False
        free = await self.learners[()].update(evidence, None, final)
        for option in self.cheap.options()[1:]:
            await self.learners[option].update(evidence, free, final)
        assert self.surrogate is not None
        self.surrogates.append(self.surrogate)
        refitted = self.learners[()].fitted_at == len(evidence)
        if (refitted or final) and not isinstance(self.pool, ChainPool):
            await self.proposal.search(free, not self.errors_safe, to_search(self._goals))
        return refitted

    async def collect(self, lag: int) -> Estimate | None:
        self.evidence = await self.batches.collect(self.evidence, lag)
        final = lag == 0 and not self._spending
        refitted = await self._learn(final)
        wanted = final or refitted or self.context.budget.target_cov is not None
        unsampled = self.cheap.used and not self.batches.all
        if not wanted or self.surrogate is None or (unsampled and not final):
            return self.latest
        name = f"estimate/{len(self.estimates)}"
        if final:
            targets = [*self._asked(), *map(Goal, self._readings())]
            await self.pool.finish(f"{name}/pool", self.surrogate, self._aim(targets))
        self._last = await self._measurement().take(name, self._readings(), final)
        estimate = self._last.estimate
        self.estimates.append(estimate.probability)
        if self.context.questions.asked and self.context.budget.met_by(estimate.cov):
            self._questions_cov = await self.context.compute(
                f"{name}/questions", lambda: self._worst_cov(estimate)
            )
        return estimate

    def _asked(self) -> list[Goal]:
        return [goal for goal in self._goals if goal.level or goal.case]

    def _measurement(self) -> Measurement:
        assert self.surrogate is not None
        parts = self.evidence, self.batches, self.pool, self.surrogate, self.surrogates
        return Measurement(self.context, *parts)

    def sample(self) -> WeightedSample | None:
        if self._last is None:
            return None
        return self._measurement().sample(self._last, [*self._asked(), Goal(self._last.reading)])

    def _worst_cov(self, estimate: Estimate) -> float:
        sample, context = self.sample(), self.context
        assert sample is not None
        return Levels(sample, context.questions, context.limit_state("hf"), estimate).worst_cov()

    def may_stop(self) -> bool:
        checks = sum(
            len(b.rows) for b in self.batches.all[self.batches.first_weighted : self.batches.read]
        )
        enough = checks >= tuning.RUNS_TO_STOP / (2 if self.evidence.earlier else 1)
        return (
            enough and self._has_looked_widely() and self.context.budget.met_by(self._questions_cov)
        )

    def describe(self, estimate: Estimate) -> str:
        cheap = self.cheap
        guides = f"the inputs and {cheap.guides()}" if cheap.informing else "the inputs alone"
        on_chains = isinstance(self.pool, ChainPool)
        chains = f", among the states of Markov chains on {cheap.used[0]}" if on_chains else ""
        sentences = [f"A surrogate on {guides} chose the runs of hf{chains}."]
        sentences += [f"{model} was given up as not worth its cost." for model in cheap.dropped]
        return " ".join(sentences)

    def conclude(self, estimate: Estimate) -> Estimate:
        context, summary = self.context, self.describe(estimate)
        if context.budget.r and self.cheap.emulable and not isinstance(self.pool, ChainPool):
            summary += " Without the pin of r, the estimate may be far more precise."
        if (target := context.budget.target_cov) and math.isfinite(estimate.cov):
            spent = context.budget.total - context.remaining
            worst = estimate.cov if estimate.cov > target else self._questions_cov
            needed = float(f"{spent * max(1.0, worst / target) ** 2:.2g}")
            estimate = estimate.with_diagnostics(budget_for_target_cov=needed)
            if estimate.cov > target:
                summary += f" A budget of about {needed:,.10g} would reach target_cov."
            elif worst > target:
                estimate = estimate.with_warnings(
                    "The budget ran out before the questions reached target_cov: the worst has a "
                    f"CoV of {100 * worst:.1f} %. No budget takes them much below 2 %."
                )
        if free := self.learners[()].surrogate:
            rng, regions = context.rng("unvisited"), self.proposal.lf_regions
            estimate = allow_for_unvisited(rng, estimate, regions, free, self.evidence)
        agreement = self.cheap.agreement(self.evidence)
        unweighted = self.batches.all[: self.batches.first_weighted]
        estimate = replace(estimate, n_e=self._n_e)
        return estimate.with_warnings(*self.cheap.warnings(agreement)).with_diagnostics(
            summary=summary,
            rounds=len(self.batches.all),
            round_estimates=list(self.estimates),
            learning_runs=self.evidence.earlier + sum(len(batch.rows) for batch in unweighted),
            models_used=list(self.cheap.informing),
            rank_correlation=agreement,
            levels=self.exploration.describe_levels() if self.exploration else [],
        )
