"""The default method: HF runs where a surrogate is least sure, and corrects it.

Where no surrogate can predict HF, subset simulation takes over. docs/auto.md has both.
"""

from typing import Any

import numpy as np

from mfhpc.arrays import Ints
from mfhpc.methods.base.adaptive import Adaptive, AdaptiveKeys
from mfhpc.methods.base.handover import SubsetAfterRounds
from mfhpc.methods.subset import SubsetKeys
from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive import skill
from mfhpc.sampling.adaptive.schedule import Round
from mfhpc.sampling.adaptive.selection import Design
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.surrogates.features import MOST_COORDINATES
from mfhpc.sampling.weighted import WeightedSample


class _NoSkillError(Exception):
    """Ends the rounds."""


class Auto(Adaptive):
    def __init__(self, context: Context, keys: AdaptiveKeys) -> None:
        super().__init__(context, keys)
        self._plain: Ints = np.empty(0, int)  # rows of the evidence, that try the surrogate's skill
        self._verdict: skill.Verdict = "open"
        self._subset: SubsetAfterRounds | None = None

    @classmethod
    def steered_by(cls, keys: Any, model: str, step: str) -> bool:
        return super().steered_by(keys, model, step) or "subset/" in step

    @property
    def gains_from_redo(self) -> bool:
        return self._subset is None

    async def advance(self) -> Estimate:
        if self._subset is None:
            try:
                return await super().advance()
            except _NoSkillError:
                self._subset = SubsetAfterRounds(self.context, SubsetKeys.model_validate({}))
                await self._subset.take_over(self._plain_runs())
        estimate = await self._subset.advance()
        return self.conclude(estimate).with_diagnostics(**estimate.diagnostics)

    async def spend(self) -> bool:
        """While the surrogate's skill is in doubt, a round is one of plain runs."""
        if self._verdict != "open" or not (len(self._plain) or self._in_doubt()):
            return await super().spend()
        if len(self._plain) in tuning.TRIAL_RUNS:
            await self.collect(0)
            self._verdict = self.decide(self._judge())
        if self._verdict == "subset":
            raise _NoSkillError
        if self._verdict == "open" and (planned := self.schedule.next_round((), 0.0)):
            self._start_plain_round(planned)
            return True
        return await super().spend()

    def _runs_left(self) -> int:
        most, pinned = self.context.affordable("hf"), self.schedule.pinned(())
        return most if pinned is None else min(most, pinned - self.schedule.hf)

    def _in_doubt(self) -> bool:
        """Whether the rounds have had their chance, and subset simulation would still have one."""
        context, made = self.context, self.schedule.hf
        if self.cheap.kept or context.questions.sweep or context.dim <= tuning.FEW_INPUTS:
            return False
        patient = context.dim <= MOST_COORDINATES
        needed = max(tuning.LEFT_FOR_SUBSET * made, tuning.LEAST_LEFT[patient])
        if made < tuning.PATIENCE * context.dim * patient or self._runs_left() < needed:
            return False
        return self.decide(self.latest is None or self.latest.cov > tuning.LARGEST_COV)

    def _start_plain_round(self, planned: Round) -> None:
        context, name = self.context, f"round/{len(self.batches.all)}"
        most = next(n for n in tuning.TRIAL_RUNS if n > len(self._plain)) - len(self._plain)
        round_ = Round(min(planned.hf, most), 0, planned.lag, last=False)
        u = context.rng(name).standard_normal((round_.hf, context.dim))
        self.start(name, round_, Design.plain(len(u), self.proposal.wide()), u, {})
        self._plain = np.append(self._plain, self.batches.all[-1].rows)

    def _plain_runs(self) -> Runs:
        """Only their margins say how they ended."""
        unread = np.zeros(len(self._plain))
        return Runs(
            self.evidence.u[self._plain], unread, unread > 0, self.evidence.margins[self._plain]
        )

    def _judge(self) -> skill.Verdict:
        return skill.judge(
            self.evidence.u[self._plain],
            self.evidence.margins[self._plain],
            self.learners[()].forecasts(self.evidence)[self._plain],
            budget=self.schedule.hf + self._runs_left(),
            last=len(self._plain) == tuning.TRIAL_RUNS[-1],
        )

    def sample(self) -> WeightedSample | None:
        return self._subset.sample() if self._subset else super().sample()

    def describe(self, estimate: Estimate) -> str:
        if self._subset is None:
            return super().describe(estimate)
        unused = ", which the earlier runs cannot help" * bool(self.evidence.earlier)
        return (
            "No surrogate could predict hf from the inputs, so this is subset simulation on "
            f"hf{unused}. "
            "An LF model that follows hf, however crudely, would do far better."
        )
