"""Explores and emulates the LF models, before the first run of HF."""

from collections.abc import Mapping
from typing import NamedTuple

from mfhpc.methods.auto.lf.emulator import Emulator
from mfhpc.methods.auto.lf.exploration import LEAST_EXPLORATION, Exploration, explore
from mfhpc.methods.auto.settings import Settings
from mfhpc.sampling.context import Context

_FOR_SUBSET = 0.65  # Subset simulation gets this share of the runs of a model that is emulated.


class LfFindings(NamedTuple):
    exploration: Exploration | None  # of the cheapest model
    emulators: dict[str, Emulator]
    needs_chains: bool = False  # whether only Markov chains can follow the cheapest model


async def study_lf_models(
    context: Context, settings: Settings, allowances: Mapping[str, int], emulate: bool
) -> LfFindings:
    """Spend at most `allowances` runs of each model. The cheapest comes first."""
    first, emulators, fixed = None, {}, bool(context.budget.n_e)
    for number, (model, calls) in enumerate(allowances.items()):
        found = None
        if calls >= LEAST_EXPLORATION:
            share = _FOR_SUBSET if emulate and not fixed else 1
            found = await explore(context, model, max(int(share * calls), LEAST_EXPLORATION), fixed)
            first, calls = first if number else found, calls - found.pilot.calls
        emulator = Emulator(context, settings, model, found)
        if emulate and await emulator.train(calls):
            emulators[model] = emulator
        elif found and found.diffuse and not number:
            return LfFindings(first, {}, needs_chains=True)
    return LfFindings(first, emulators)
