"""The active-learning loop of `auto` and `kde-ais`.

1. `prepare` explores the LF models, emulates them if it can, and chooses the kind of pool.
2. `spend` starts a round. It extends the pool, chooses HF runs from it, and adds exploratory ones.
3. `collect` teaches the surrogate the runs that have come in, and estimates P.

`InRounds.advance` repeats the last two steps until the budget is spent or the target is met.
"""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from mfhpc.methods.auto import selection
from mfhpc.methods.auto.earlier_runs import earlier_data
from mfhpc.methods.auto.estimator.batches import Batch, Batches
from mfhpc.methods.auto.estimator.measurement import Measured, Measurement
from mfhpc.methods.auto.estimator.shrinkage import shrinkage
from mfhpc.methods.auto.events import Aim, asked_events, events_to_search
from mfhpc.methods.auto.lf.models import LfModels
from mfhpc.methods.auto.lf.opening import LfFindings, study_lf_models
from mfhpc.methods.auto.lf.worth import NEGLIGIBLE, Models, Worth
from mfhpc.methods.auto.pools.base import PointDensity, Pool, run_lf
from mfhpc.methods.auto.pools.chains import ChainPool
from mfhpc.methods.auto.pools.importance import LfPool, SurrogatePool
from mfhpc.methods.auto.pools.proposal import Proposal
from mfhpc.methods.auto.schedule import LEAST_RUNS_WITH_EARLIER, Round, Schedule
from mfhpc.methods.auto.selection import RoundDesign
from mfhpc.methods.auto.settings import Settings
from mfhpc.methods.base import Plan
from mfhpc.methods.base.rounds import InRounds
from mfhpc.options import Options
from mfhpc.sampling.context import Context
from mfhpc.sampling.discovery.exploratory import within_reach
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.limit_curve import LimitCurve
from mfhpc.sampling.weighted import WeightedSample
from mfhpc.surrogates.data import Points
from mfhpc.surrogates.fallback import Predictor
from mfhpc.surrogates.learner import Learner
from mfhpc.surrogates.protocol import ErrorPolicy, FailureEvent, PriorKnowledge

# Solvers break on absurd values, so no run from a pool has an input more standard deviations out.
# This is further than exploratory runs go, because a very rare failure may lie there.
_FARTHEST = 8.0


class AdaptiveKeys(Options):
    batch: int | None = Field(None, ge=1)  # HF runs; `lag` batches are under way at a time
    lag: int = Field(2, ge=1, le=16)


class ActiveLearning(InRounds):
    """Spends the budget in rounds, in which a surrogate chooses the runs that teach it."""

    Keys: ClassVar[type[AdaptiveKeys]] = AdaptiveKeys
    # `Method` says what these mean.
    can_fix = ("n_e", "n_q", "r")
    reuses = True
    least_new_runs = LEAST_RUNS_WITH_EARLIER
    revision = 5
    aims = True
    settings = Settings()  # Every part is given this object, and reads no other.
    power = 1.0  # Densities are fitted to the probability of failure, raised to this power.
    selective: ClassVar[bool] = True  # whether the surrogate chooses among the pool's points

    def __init__(self, context: Context, keys: AdaptiveKeys) -> None:
        super().__init__(context, keys)
        self.schedule = Schedule(context, self.settings, keys.batch, keys.lag)
        self.lf, self.batches = LfModels(context, self.settings), Batches()
        self.proposal = Proposal(context, self.settings)
        self.pool = self._new_pool(self.lf.running)
        self.learners: dict[Models, Learner] = {}  # by the LF models whose runs each one needs
        self._findings, self._lf_calls = LfFindings(None, {}), 0  # before the first HF run
        self._owed_exploratory = 0.5  # Rounds are small, so fractions of a run are carried over.
        self._spending = False
        self._asked: list[FailureEvent] = []  # for the study's [questions], as of the last round
        self._worth: Worth | None = None  # of the LF models, as of the last round
        self._measured: Measured | None = None
        self._estimates: list[float] = []
        self._questions_cov = 0.0
        self._next_check = 0.0  # With a target_cov, it is not checked again before so many runs.

    @classmethod
    def steered_by(cls, keys: Any, model: str, step: str) -> bool:
        """Say that LF results chose later points, so they cannot be redone. HF's can be."""
        return model != "hf"

    def least_budget(self) -> float:
        return self.schedule.least_budget(self.lf.running)

    def plan(self) -> Plan:
        context, schedule, models = self.context, self.schedule, self.lf.running
        explored = schedule.exploration(models, self.lf.will_emulate)
        explored = {model: min(n, context.budget.n_e or 5000) for model, n in explored.items()}
        left = context.remaining - sum(n * context.costs[model] for model, n in explored.items())
        lf_per_hf = 1 + self.lf.points_per_run(self.pool)  # LF runs for each HF run
        if self.lf.will_emulate:  # Then LF runs at HF's points only, and only while it is on trial.
            lf_per_hf = self.settings.trial_period if self.lf.can_pay_for_pool() else 0.0
        price = context.costs["hf"] + lf_per_hf * schedule.point_cost(models)
        n_q = schedule.fixed_runs(models) or int(left / price + 1e-9)
        each = (left - n_q * context.costs["hf"]) / schedule.point_cost(models) if models else 0
        each = int(min(each, n_q * (context.budget.r or lf_per_hf)))
        calls = {model: each + explored.get(model, 0) for model in models}
        n_e = sum(explored.values())
        return Plan({"hf": n_q, **calls}, schedule.workers(n_q), widen="batch", n_e=n_e)

    async def prepare(self) -> None:
        """Study the LF models, choose the kind of pool, and learn from earlier runs."""
        context, settings, schedule, lf = self.context, self.settings, self.schedule, self.lf
        if self.learners:
            return
        if schedule.spare(lf.running) < 0 and not context.budget.r:
            lf.keep(())
        emulate, before = lf.will_emulate, sum(context.calls.values())
        allowances = schedule.exploration(lf.running, emulate)
        self._findings = await study_lf_models(context, settings, allowances, emulate)
        # An older revision of the method may have spent a fixed n_e already.
        spent_before = 0 if allowances else min(context.budget.n_e or 0, before)
        self._lf_calls = spent_before + sum(context.calls.values()) - before
        found, lf.emulators, needs_chains = self._findings
        self.proposal.lf_levels = found and found.density
        self.proposal.lf_regions = [kde for each in lf.emulators.values() for kde in each.regions]
        if found and needs_chains:
            self.pool = ChainPool(context, settings, found)
            lf.keep(self.pool.lf_models)
        else:
            self.pool = self._new_pool(() if emulate else lf.running)
            lf.keep(() if emulate and not lf.can_pay_for_pool() else lf.running)
        allowance = min(schedule.spare(lf.running), settings.exploration_share * context.remaining)
        self.data = await earlier_data(context, settings.most_training_runs, lf.running, allowance)
        self.learners = {models: self._new_learner(models) for models in lf.options()}
        await self._learn(final=False)

    def _new_pool(self, models: Models) -> Pool:
        kind = LfPool if models else SurrogatePool
        return kind(self.context, self.settings, models, self.proposal)

    def _new_learner(self, models: Models) -> Learner:
        context, found = self.context, self._findings.exploration
        prior = PriorKnowledge(
            context.limit_state("hf"),
            context.standardised,
            context.variations(),
            found.directions if found else np.empty((context.dim, 0)),
            context.questions,
            lf_models=models,
            emulators=() if models else list(self.lf.emulators.values()),
        )
        untrained = self.settings.surrogate(prior, self.settings)
        return Learner(context, self.settings, "/".join(("surrogate", *models)), untrained)

    @property
    def predictor(self) -> Predictor | None:
        """The surrogate for the pool's LF models, or None before it has learnt anything."""
        own, alone = self.learners[self.pool.lf_models], self.learners[()]
        return Predictor(own.surrogate, alone.surrogate) if own.runs else None

    async def spend(self) -> bool:
        """Start a round, unless the budget is spent."""
        context, lf = self.context, self.lf
        # A new pool would stay empty unless a round follows.
        if self._worth and self.schedule.next_round(lf.running, 0.0, self.pool.saved):
            self._adopt(self._worth)
        ratio = lf.points_per_run(self.pool)
        planned = self.schedule.next_round(lf.running, ratio, self.pool.saved)
        self._spending = planned is not None
        if planned is None:
            return False
        name, self.stage = f"round/{len(self.batches.all)}", f"round {len(self.batches.all) + 1}"
        context.report(self.stage)
        plan = planned, self._error_policies(), self.exploratory_share()
        size, policies, share = context.decide(f"{name}/plan", plan)
        round_ = Round(*size)
        self._owed_exploratory += round_.hf * share
        n = round_.hf - min(int(self._owed_exploratory), round_.hf)
        self._owed_exploratory -= round_.hf - n

        density = await self.pool.extend(f"{name}/pool", n, round_.points, round_.last)
        progress = self.schedule.progress(lf.running)
        factors, chosen, asked, refitted, worth = await context.compute(
            f"{name}/design", lambda: self._design(name, n, density, policies, progress)
        )
        chosen, self._asked = Points(*chosen), [FailureEvent(*event) for event in asked]
        if not self.pool.lf_models:
            chosen = await run_lf(context, f"{name}/chosen", lf.running, chosen.u)

        exploratory = self.proposal.exploratory(self._surplus_share())
        rest = round_.hf - len(chosen.u)
        u = within_reach(exploratory.sample(context.rng(f"{name}/exploratory"), rest))
        others = await run_lf(context, f"{name}/exploratory", lf.running, u)
        events = [*self._asked, *map(FailureEvent, policies)]
        design = RoundDesign(factors, density, self.predictor, events, exploratory, rest)
        self.start_round(name, round_, design, Points.join([others, chosen]))
        self.pool.adopt(refitted, chosen.u)
        self._worth = worth and Worth(*worth)
        return True

    def _design(
        self, name: str, n: int, density: PointDensity, policies: list[ErrorPolicy], progress: float
    ) -> Any:
        """Choose n runs from the pool, refit the pool, and judge the LF models.

        Return the selection's factors, the points, the questions' events, and those two results.
        """
        context, predictor = self.context, self.predictor
        rng, pool = context.rng(name), self.pool.candidates()
        pool = pool.take(np.flatnonzero(np.abs(pool.points.u).max(axis=1) <= _FARTHEST))
        events, asked = list(map(FailureEvent, policies)), list[FailureEvent]()
        prediction = refitted = worth = None
        seeking = not self._failures(policies[-1])  # Some runs then go where failure is likeliest.
        if predictor is not None and len(pool.weights):
            moves_limit = context.questions.levels or context.questions.probabilities
            prediction = predictor(pool.points, reach=np.inf if moves_limit else selection.REACH)
            asked = asked_events(context, policies[-1], pool.points.u, pool.weights, prediction)
            events = asked + events
            refitted = self.pool.refit(rng, pool, prediction, predictor, Aim(events, self.power))
            seeking = seeking or any(prediction.little_known(event).any() for event in events)
            if self.lf.running:
                p = prediction.probability(events[-1])
                worth = self.lf.judge(self.pool, pool, p, events[-1], self.learners, progress)
        shares = selection.criterion_shares(self.settings, events, seeking, self._surplus_share())
        guide = prediction if self.selective else None
        factors, chosen = selection.choose(rng, n, pool, density, guide, events, shares)
        return factors, chosen, asked, refitted, worth

    def start_round(self, name: str, round_: Round, design: RoundDesign, points: Points) -> None:
        """Start the HF runs of a round."""
        rows = self.data.earlier + self.schedule.hf + np.arange(round_.hf)
        runs = self.context.evaluate(f"{name}/hf", "hf", points.u)
        self.batches.all.append(Batch(design, points, runs, rows))
        self.schedule.started(round_, self.lf.running)
        self.lag, self._spending = round_.lag, True

    def _adopt(self, worth: Worth) -> None:
        """Move cost between the models, and give up those that are not worth theirs."""
        models, before = tuple(worth.models), self.pool.lf_models
        if bool(models) != bool(before):
            self.pool = self._new_pool(models)
        if before and models != before:
            self.batches.end_weights()
        self.pool.lf_models, self.pool.lf_share = models, (self.pool.lf_share + worth.share) / 2
        self.lf.keep(models)
        self.learners = {option: self.learners[option] for option in self.lf.options()}

    def _error_policies(self) -> list[ErrorPolicy]:
        """Return the policies that runs are aimed at. The last one matters most."""
        on_error: Any = self.context.limit_state("hf").on_error
        if self.errors_safe or not self.data.error.any():
            return [on_error if self.errors_safe else "fail"]
        # If errors form a failure mode of their own, and no output has failed, aim at them alone.
        surrogate = self.learners[()].surrogate
        modes = [len(surrogate.failure_modes(FailureEvent(policy))) for policy in ("fail", "safe")]
        return ["fail"] if modes[0] > modes[1] and not self._failures("safe") else ["fail", "safe"]

    def _failures(self, errors: ErrorPolicy) -> int:
        return int(self.context.limit_state("hf").failed(self.data.margins, errors == "fail").sum())

    def exploratory_share(self) -> float:
        """Return the share of runs that look for other failure regions."""
        usual, most = self.settings.exploratory_shares
        may_end_soon = self.context.budget.target_cov is not None and not self._has_explored()
        return most if may_end_soon else usual + (most - usual) * self._surplus_share()

    def _surplus_share(self) -> float:
        """Return the share of runs that P can do without.

        Once the known regions are measured precisely, an undiscovered one is the greater risk.
        """
        if self._measured is None or (terms := self._measured.terms).total <= NEGLIGIBLE:
            return 0.0
        cov = math.sqrt(shrinkage(terms)[1]) / terms.total
        return float(np.interp(cov, (0, self.settings.sure_cov), (0.8, 0)))

    def _has_explored(self) -> bool:
        runs = sum(batch.design.exploratory_runs for batch in self.batches.all)
        return runs >= self.settings.runs_to_stop // 2 or self.data.earlier > 0

    async def collect(self, lag: int) -> Estimate | None:
        context = self.context
        self.data = await self.batches.collect(self.data, lag)
        final = lag == 0 and not self._spending
        refitted = await self._learn(final)
        is_due = context.budget.target_cov is not None and len(self.data) >= self._next_check
        wanted = final or refitted or is_due
        is_empty = self.pool.lf_models and not self.batches.all
        if not wanted or (predictor := self.predictor) is None or (is_empty and not final):
            return self.latest
        name, policies = f"estimate/{len(self._estimates)}", self._error_policies()
        if final:
            aim = Aim([*self._asked, *map(FailureEvent, policies)], self.power)
            await self.pool.finish(f"{name}/pool", predictor, aim)
        self._measured = await self._measurement().take(name, policies[-1], final)
        estimate = self._measured.estimate
        self._estimates.append(estimate.probability)
        if target := context.budget.target_cov:
            await self._check_questions(name, estimate, target)
        return estimate

    async def _check_questions(self, name: str, estimate: Estimate, target: float) -> None:
        """Measure the questions' CoV once P meets the target, and plan the next check.

        A check takes long, so it waits while the CoV would have to fall faster than the runs grow.
        """
        context, growth = self.context, 0.0
        if context.questions.asked and context.budget.met_by(estimate.cov):
            self._questions_cov = await context.compute(f"{name}/questions", self._worst_cov)
            growth = min(self._questions_cov / target, 1.3)
        self._next_check = context.decide(f"{name}/next", growth * len(self.data))

    async def _learn(self, final: bool) -> bool:
        """Bring the surrogates up to date. Return whether their hyperparameters were refitted."""
        context, data, alone = self.context, self.data, self.learners[()]
        runs = context.budget.total / context.costs["hf"]
        is_informed = self.pool.lf_models or self.lf.emulators
        first = min(context.dim + 2, self.settings.first_design * runs, 10 if is_informed else 40)
        if not final and (len(data) < max(first, 4) or len(data) == alone.runs):
            return False
        refitted = await alone.update(data, final)
        for models in self.lf.options()[1:]:
            await self.learners[models].update(data, final)
        if self.lf.running or final:
            self.lf.correlate(data)
        if refitted or final:
            events = events_to_search(self._asked, "safe" if self.errors_safe else "fail")
            await self.pool.search(alone.surrogate, events)
        return refitted

    def _measurement(self) -> Measurement:
        predictor = self.predictor
        assert predictor is not None
        return Measurement(
            self.context, self.settings, self.data, self.batches, self.pool, predictor
        )

    def sample(self) -> WeightedSample | None:
        return self._measured and self._measurement().sample(self._measured, self._asked)

    def _worst_cov(self) -> float:
        """Return the largest CoV among the probabilities that the questions ask for."""
        context, sample = self.context, self.sample()
        assert sample is not None and self._measured is not None
        limit_state, estimate = context.limit_state("hf"), self._measured.estimate
        return LimitCurve(sample, context.questions, limit_state, estimate).worst_cov()

    def may_stop(self) -> bool:
        needed = self.settings.runs_to_stop / (2 if self.data.earlier else 1)
        checked = len(self.batches.weighted_rows) >= needed and self._has_explored()
        return checked and self.context.budget.met_by(self._questions_cov)

    def lf_guides(self) -> str:
        """Name what the surrogate knows of the LF models, for the summary."""
        emulated = self.lf.emulators and f"a fit to {', '.join(self.lf.emulators)}"
        return ", ".join(self.pool.lf_models) or emulated or ""

    def describe(self, estimate: Estimate) -> str:
        """Say what was done, for the summary."""
        guides = f"the inputs and {guides}" if (guides := self.lf_guides()) else "the inputs alone"
        sentences = [f"A surrogate on {guides} chose the runs of hf{self.pool.description}."]
        sentences += [f"{model} was given up as not worth its cost." for model in self.lf.dropped]
        return " ".join(sentences)

    def conclude(self, estimate: Estimate) -> Estimate:
        summary, found = self.describe(estimate), self._findings.exploration
        if self.context.budget.r and self.lf.can_emulate and not self.pool.follows_lf:
            summary += " Without a fixed r, the estimate may be far more precise."
        estimate = replace(estimate, n_e=self._lf_calls).with_diagnostics(
            summary=summary,
            rounds=len(self.batches.all),
            round_estimates=list(self._estimates),
            learning_runs=len(self.data) - len(self.batches.weighted_rows),
            models_used=list(self.pool.lf_models or self.lf.emulators),
            rank_correlation=dict(self.lf.correlations),
            levels=found.describe_levels() if found else [],
        )
        return self._with_budget_for_target(estimate).with_warnings(*self.lf.warnings())

    def _with_budget_for_target(self, estimate: Estimate) -> Estimate:
        """Add the budget that would reach target_cov, if the variance falls as one over cost."""
        budget = self.context.budget
        if not (target := budget.target_cov) or not math.isfinite(estimate.cov):
            return estimate
        worst = estimate.cov if estimate.cov > target else self._questions_cov
        spent = budget.total - self.context.remaining
        needed = float(f"{spent * max(1.0, worst / target) ** 2:.2g}")
        estimate = estimate.with_diagnostics(budget_for_target_cov=needed)
        if estimate.cov > target:
            advice = f"A budget of about {needed:,.10g} would reach target_cov."
            return estimate.with_diagnostics(summary=f"{estimate.diagnostics['summary']} {advice}")
        if worst > target:
            return estimate.with_warnings(
                "The budget ran out before the questions reached target_cov: the worst has a "
                f"CoV of {100 * worst:.1f} %. No budget takes them much below 2 %."
            )
        return estimate
