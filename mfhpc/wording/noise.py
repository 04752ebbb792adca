"""Tells signed answers, such as importance factors and sensitivities, from noise."""

import math
from collections.abc import Iterator, Mapping
from statistics import NormalDist, median
from typing import Any, NamedTuple

from mfhpc.wording.formats import ends

_MANY_INPUTS = 20
_TAIL = 0.025  # beyond each end of an interval


class Signed(NamedTuple):
    """An estimate that may have either sign, with its interval and whether it may be noise."""

    name: str
    value: float
    interval: tuple[float, float]
    doubt: str  # empty if it stands out from the noise
    answer: Mapping[str, Any]

    @property
    def reach(self) -> float:
        """The length of the part of the interval that leads from the value toward 0."""
        return abs(self.value - self.interval[0 if self.value > 0 else 1])


def _read(answers: Mapping[str, Mapping[str, Any]], key: str) -> list[Signed]:
    return [Signed(n, a[key] or 0.0, ends(a["interval"]), "", a) for n, a in answers.items()]


def _judge(items: list[Signed], least_reach: float = 0.0) -> Iterator[Signed]:
    """Mark each item that is noise, or may be.

    Of 1,000 inputs that have no effect, 50 have an interval that misses 0. Bonferroni's rule allows
    for that.
    """
    quantile = NormalDist().inv_cdf
    widening = quantile(_TAIL / (len(items) or 1)) / quantile(_TAIL)
    for item in items:
        if item.interval[0] <= 0 <= item.interval[1] or not item.value:
            yield item._replace(doubt="noise")
        elif abs(item.value) < widening * max(item.reach, least_reach):
            yield item._replace(doubt="may be noise")
        else:
            yield item


def rank_factors(importance: Mapping[str, Mapping[str, Any]]) -> list[Signed]:
    """Sort the importance factors by size, with those that stand out from the noise first."""
    factors = _read(importance, "alpha")
    # From a few chains, some intervals come out narrow by luck. Factors have much the same noise.
    usual = median(f.reach for f in factors) if len(factors) >= _MANY_INPUTS else 0.0
    return sorted(_judge(factors, usual), key=lambda f: (bool(f.doubt), -abs(f.value)))


def rank_elements(importance: Mapping[str, Mapping[str, Any]]) -> list[Signed]:
    """Return the factors of the elements of vector inputs that stand out, the largest first."""
    elements = {}
    for name, answer in importance.items():
        for i, element in enumerate(answer.get("elements", ())):
            design = answer["design_value"] and answer["design_value"][i]
            share = (element["alpha"] or 0) ** 2
            elements[f"{name}[{i}]"] = {**element, "share": share, "design_value": design}
    return [factor for factor in rank_factors(elements) if not factor.doubt]


def rank_sensitivities(sensitivities: Mapping[str, Mapping[str, Any]]) -> list[Signed]:
    """Sort the sensitivities, with those that stand out most from the noise first.

    Their sizes do not compare, since each has its own unit.
    """
    flat = {
        f"{name}.{parameter}": {**answer, "input": name, "parameter": parameter}
        for name, parameters in sensitivities.items()
        for parameter, answer in parameters.items()
    }
    judged = _judge(_read(flat, "value"))
    return sorted(judged, key=lambda s: (bool(s.doubt), -abs(s.value) / (s.reach or math.inf)))
