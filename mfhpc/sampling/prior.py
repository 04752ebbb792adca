"""A beta prior on a probability, written as m' failures in n' runs that were never made."""

from typing import Annotated, Any, NamedTuple

from pydantic import PlainValidator

from mfhpc.text import suggest


class Prior(NamedTuple):
    failures: float
    runs: float

    def mean(self, failures: float, runs: int) -> float:
        """Return the posterior mean, by Kang's Eq. 5."""
        return (failures + self.failures) / (runs + self.runs)

    def warnings(self, runs: int) -> list[str]:
        if not self.runs:
            return []
        return [
            f"The estimate is biased by design: its prior counts as {self.failures:g} of "
            f"{self.runs:g} runs failing, beside the {runs:,} runs of hf."
        ]


PRIORS = {"haldane": Prior(0, 0), "jeffreys": Prior(0.5, 1), "maximum-entropy": Prior(1, 2)}


def _parse(value: Any) -> Prior:
    if isinstance(value, str):
        name = value.strip().lower().replace("_", "-")
        if name not in PRIORS:
            raise ValueError(f"is no prior. {suggest(name, PRIORS)} Or give [failures, runs]")
        return PRIORS[name]
    pair = isinstance(value, list | tuple) and len(value) == 2
    if not (
        pair and all(type(x) in (int, float) for x in value) and 0 < value[0] < value[1] < 1e18
    ):
        raise ValueError("must be a name, or [failures, runs] with 0 < failures < runs")
    return Prior(*value)


PriorKey = Annotated[Any, PlainValidator(_parse)]
