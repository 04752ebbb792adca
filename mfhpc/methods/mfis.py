"""Multifidelity importance sampling: an LF model shapes the density, and HF alone is sampled.

Peherstorfer, Cui, Marzouk and Willcox's method, as in Kang, "Multifidelity rare event
simulation", section 2.3.2. On the logistic density it is `e-acv` without its control variate.
"""

from collections.abc import Sequence
from typing import Literal

from mfhpc.errors import StudyError
from mfhpc.methods.base import Plan, choose_lf_model, guiding_model
from mfhpc.methods.base.importance import ImportanceSampling
from mfhpc.methods.cvis import CvisKeys
from mfhpc.methods.e_acv import EAcv
from mfhpc.sampling.context import Context
from mfhpc.sampling.densities.cross_entropy import SearchKeys
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.weighted import WeightedSample


class MfisKeys(SearchKeys, CvisKeys):
    density: Literal["mixture", "logistic"] = "mixture"


class Mfis(ImportanceSampling):
    Keys = MfisKeys

    def __init__(self, context: Context, keys: MfisKeys) -> None:
        super().__init__(context, keys)
        logistic = keys.density == "logistic"
        self.logistic = EAcv(context, keys, controlled=False) if logistic else None

    @classmethod
    def check_models(cls, keys: MfisKeys, models: Sequence[str]) -> None:
        if keys.density == "logistic":
            choose_lf_model(keys.model, models)
        guiding_model(keys.model, dict.fromkeys(models, 0.0))
        known = CvisKeys if keys.density == "logistic" else SearchKeys
        for key in sorted(keys.model_fields_set - {"density", "model", *known.model_fields}):
            raise StudyError(f"does not apply to the {keys.density} density. Remove it.", key)

    @classmethod
    def steered_by(cls, keys: MfisKeys, model: str, step: str) -> bool:
        return (EAcv if keys.density == "logistic" else ImportanceSampling).steered_by(
            keys, model, step
        )

    def _guides(self) -> list[str]:
        return [guiding_model(self.keys.model, self.context.costs)]

    def least_budget(self) -> float:
        return self.logistic.least_budget() if self.logistic else super().least_budget()

    def plan(self) -> Plan:
        return self.logistic.plan() if self.logistic else super().plan()

    async def advance(self) -> Estimate:
        return await (self.logistic.advance() if self.logistic else super().advance())

    def sample(self) -> WeightedSample | None:
        return self.logistic.sample() if self.logistic else super().sample()
