"""`auto` itself: active learning, which hands over to subset simulation if it shows no skill."""

from typing import Any

import numpy as np

from mfhpc.arrays import Ints
from mfhpc.methods.auto.handover import skill
from mfhpc.methods.auto.handover.subset import SubsetAfterRounds
from mfhpc.methods.auto.loop import ActiveLearning, AdaptiveKeys
from mfhpc.methods.auto.schedule import Round
from mfhpc.methods.auto.selection import RoundDesign
from mfhpc.methods.subset import SubsetKeys
from mfhpc.sampling.context import Context
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.weighted import WeightedSample
from mfhpc.surrogates.data import Points

_PATIENCE = 4  # A surrogate gets so many runs for each input before its skill is tested.
# Subset simulation needs so many runs. In few inputs even a poor surrogate does well, so it also
# needs the second figure divided by the number of inputs.
_LEAST_LEFT, _LEAST_LEFT_TIMES_INPUTS = 200, 24_000


class _NoSkillError(Exception):
    """Ends the rounds, so that subset simulation can take over."""


class Auto(ActiveLearning):
    def __init__(self, context: Context, keys: AdaptiveKeys) -> None:
        super().__init__(context, keys)
        self._plain: Ints = np.empty(0, int)  # the rows of the data that test the skill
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
                rows = self._plain
                await self._subset.take_over(self.data.points.u[rows], self.data.margins[rows])
        estimate = await self._subset.advance()
        return self.conclude(estimate).with_diagnostics(**estimate.diagnostics)

    async def spend(self) -> bool:
        """Start a round. While the surrogate's skill is in doubt, its runs are plain ones."""
        if self._verdict != "open" or not (len(self._plain) or self._is_in_doubt()):
            return await super().spend()
        if len(self._plain) in self.settings.test_runs:
            await self.collect(0)
            self._verdict = self.decide(self._judge())
        if self._verdict == "subset":
            raise _NoSkillError
        if self._verdict == "open" and (planned := self.schedule.next_round((), 0.0)):
            self._start_plain_round(planned)
            return True
        return await super().spend()

    def _runs_left(self) -> int:
        most, fixed = self.context.affordable("hf"), self.schedule.fixed_runs(())
        return most if fixed is None else min(most, fixed - self.schedule.hf)

    def _is_in_doubt(self) -> bool:
        """Say whether the rounds have had their chance, and subset simulation still has one."""
        dim, made = self.context.dim, self.schedule.hf
        if self.lf.running or self.context.questions.sweep:
            return False
        # In more inputs than a kernel sees, further rounds would not help it.
        patience = _PATIENCE * dim if dim <= self.settings.most_coordinates else 0
        needed = max(2 * made, _LEAST_LEFT, _LEAST_LEFT_TIMES_INPUTS / dim)
        if made < patience or self._runs_left() < needed:
            return False
        return self.decide(self.latest is None or self.latest.cov > self.settings.largest_cov)

    def _start_plain_round(self, planned: Round) -> None:
        context, name, made = self.context, f"round/{len(self.batches.all)}", len(self._plain)
        n = min(planned.hf, next(n for n in self.settings.test_runs if n > made) - made)
        points = Points(context.rng(name).standard_normal((n, context.dim)))
        design = RoundDesign.plain(n, self.proposal.exploratory())
        self.start_round(name, Round(n, 0, planned.lag, last=False), design, points)
        self._plain = np.append(self._plain, self.batches.all[-1].rows)

    def _judge(self) -> skill.Verdict:
        margins = self.data.margins[self._plain]
        return skill.judge(
            self.data.points.u[self._plain],
            margins,
            margins - self.learners[()].errors[self._plain],
            runs=min(self.schedule.hf + self._runs_left(), 1.3 * self.settings.most_training_runs),
            last=len(self._plain) == self.settings.test_runs[-1],
        )

    def sample(self) -> WeightedSample | None:
        return self._subset.sample() if self._subset else super().sample()

    def describe(self, estimate: Estimate) -> str:
        if self._subset is None:
            return super().describe(estimate)
        unused = ", which the earlier runs cannot help" * bool(self.data.earlier)
        return (
            "No surrogate could predict hf from the inputs, so this is subset simulation on "
            f"hf{unused}. An LF model that follows hf, however crudely, would do far better."
        )
