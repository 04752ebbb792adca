"""The inputs that drive failure: the result's factors and sensitivities, made ready to show."""

from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.campaign.stored import Campaign
from mfhpc.report.sections.recipe import rebuild_distribution
from mfhpc.result import Result
from mfhpc.sampling.estimate import effective_size
from mfhpc.study.distributions.marginal import Marginal
from mfhpc.wording import tables
from mfhpc.wording.noise import Signed, rank_elements, rank_factors, rank_sensitivities

MOST_FACTORS = 12
MOST_SENSITIVITIES = 24
_MOST_HISTOGRAMS = 8
FEW_FAILURES = 200  # below which a histogram is visibly rough


class Factors(NamedTuple):
    """The importance factors of one region of failure."""

    region: str  # empty if there is only one
    inputs: list[Signed]  # ranked
    elements: list[Signed]  # of its vector inputs: those that stand out


class Histogram(NamedTuple):
    """A weighted sample of one input given failure, with its nominal distribution."""

    name: str
    values: Floats
    weights: Floats
    distribution: Marginal | None
    failures: float  # how many independent ones its weights are worth


def find_factors(result: Result) -> list[Factors]:
    regions = tables.name_regions(result.regions) or [("", {"importance": result.importance})]
    return [
        Factors(name, rank_factors(region["importance"]), rank_elements(region["importance"]))
        for name, region in regions
        if name or region["importance"]
    ]


def leading_columns(factors: list[Factors]) -> list[str]:
    """Return the columns of x that stand out in any region, the largest factor first."""
    clear = [
        factor
        for region in factors
        for factor in (*region.inputs, *region.elements)
        if not factor.doubt and "elements" not in factor.answer
    ]
    return list(dict.fromkeys(f.name for f in sorted(clear, key=lambda f: -abs(f.value))))


def find_histograms(campaign: Campaign, columns: list[str]) -> list[Histogram]:
    if not columns or (sample := campaign.sample) is None:
        return []
    mass, found = (sample["weight"] * sample["failed"] * (sample["case"] == 0)).values, []
    failures = effective_size(np.bincount(sample["group"].values, mass))
    for name in columns[:_MOST_HISTOGRAMS]:
        values = sample["x"].sel(input=name).values
        kept = (mass != 0) & np.isfinite(values)
        distribution = rebuild_distribution(campaign.study["inputs"][name.partition("[")[0]])
        found.append(
            Histogram(name, values[kept], mass[kept] / mass[kept].sum(), distribution, failures)
        )
    return found


def find_elasticities(campaign: Campaign) -> list[Signed]:
    """Return d log P / d log(parameter), for the parameters that were typed and are not 0."""
    result, found = campaign.result, []
    typed = campaign.study.get("inputs_as_typed", {})
    for item in rank_sensitivities(result.sensitivities)[:MOST_SENSITIVITIES]:
        keys = typed.get(item.answer["input"], {})
        if isinstance(size := keys.get(item.answer["parameter"]), int | float) and size:
            scale = abs(size) / result.probability
            low, high = item.interval
            scaled = item._replace(value=scale * item.value, interval=(scale * low, scale * high))
            found.append(scaled)
    return sorted(found, key=lambda item: (bool(item.doubt), -abs(item.value)))[:MOST_FACTORS]
