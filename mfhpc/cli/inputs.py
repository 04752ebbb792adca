"""The inputs, as `mfhpc check` shows them."""

import math
from collections.abc import Mapping

from mfhpc.campaign import probing
from mfhpc.campaign.check import Trial
from mfhpc.report.sections.recipe import describe_keys
from mfhpc.study.inputs.joint import Inputs
from mfhpc.study.inputs.summary import describe_data, describe_reach, summarise
from mfhpc.study.study import Study

_HEADINGS = ("input", "mean", "std", "0.1 %", "99.9 %", "")


def describe_inputs(inputs: Inputs) -> list[str]:
    """Return the lines of a table of the inputs, and one for each fitted distribution."""
    rows, units, descriptions = [_HEADINGS], inputs.units, inputs.descriptions
    for name, found in summarise(inputs).items():
        size, about = inputs.sizes[name], "~" * found.sampled
        mean, std, low, high = (
            "none" if math.isnan(value) else f"{about}{value:.{4 if about else 5}g}"
            for value in (_tidy(found.mean, found.std), found.std, found.low, found.high)
        )
        labels = ", ".join(filter(None, (units.get(name), descriptions.get(name))))
        rows.append((f"{name}[{size}]" if size else name, mean, std, low, high, labels))
    first, *widths = (max(len(row[i]) for row in rows) for i in range(len(_HEADINGS) - 1))
    lines = [
        "  ".join(["", name.ljust(first), *map(str.rjust, figures, widths), labels]).rstrip()
        for name, *figures, labels in rows
    ]
    for name, distribution in inputs.distributions.items():
        if distribution.fit:
            keys = distribution.describe()
            family = keys.pop("distribution")
            if family != "discrete":  # whose table is as long as the data
                family += f" with {describe_keys(_rounded(keys))}"
            lines.append(f"{name}: {describe_data(distribution.fit.describe(), family)}")
    return lines


def _tidy(mean: float, std: float) -> float:
    """Return the mean, or 0 if it is only the round-off that quadrature leaves."""
    return 0.0 if abs(mean) < 1e-9 * std else mean


def _rounded(keys: Mapping[str, object]) -> dict[str, object]:
    return {key: float(f"{v:.6g}") if isinstance(v, float) else v for key, v in keys.items()}


def describe_extrapolation(study: Study, trials: Mapping[str, Trial]) -> list[str]:
    """Say how far beyond their data the fitted inputs lie at failure, if a quick model can tell."""
    fits = {
        name: distribution.fit
        for name, distribution in study.inputs.distributions.items()
        if distribution.fit
    }
    for model in sorted(trials, key=lambda name: name != "hf") if fits else ():
        quick = probing.is_quick(study, model, trials[model].seconds)
        if quick and (x := probing.design_point(study, model)) is not None:
            lines = []
            for name, fit in fits.items():
                farthest = max(
                    x[study.inputs.places[name]], key=lambda v: abs(v - fit.values.mean())
                )
                reach = describe_reach(name, farthest, fit.describe())
                lines.append(f"A search on {model} finds failure at {reach}")
            return lines
    return [
        f"The data on {name} reach to about 1 in {len(fit.values):,}. Any rarer value rests on the "
        "choice of distribution; the report will say how far beyond the data failure lies."
        for name, fit in fits.items()
    ]
