"""What the LF models are asked before the first run of HF."""

from collections.abc import Mapping
from typing import NamedTuple

from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive.emulator import Emulator
from mfhpc.sampling.adaptive.exploration import LEAST_EXPLORATION, Exploration, explore
from mfhpc.sampling.adaptive.proposal import Proposal
from mfhpc.sampling.context import Context


class Opening(NamedTuple):
    exploration: Exploration | None  # of the cheapest model
    emulators: dict[str, Emulator]
    needs_chains: bool = False  # on the cheapest model


async def open_with(
    context: Context, allowances: Mapping[str, int], emulate: bool, proposal: Proposal
) -> Opening:
    """`allowances` are the most runs of each model, the cheapest first."""
    first, emulators, pinned = None, {}, bool(context.budget.n_e)
    for number, (model, calls) in enumerate(allowances.items()):
        emulator = Emulator(context, model, proposal)
        if calls < LEAST_EXPLORATION:
            if await emulator.learn_widely(calls):
                emulators[model] = emulator
            continue
        share = 1 - tuning.FOR_SURVEY * (emulate and not pinned)
        name = f"explore/{model}" if number else "explore"
        found = await explore(
            context, name, model, max(int(share * calls), LEAST_EXPLORATION), pinned
        )
        if not number:
            first, proposal.explored = found, found.density
        if emulate and await emulator.learn_from(found, calls - found.pilot.calls):
            emulators[model] = emulator
        elif found.diffuse and not number:
            return Opening(first, {}, needs_chains=True)
    return Opening(first, emulators)
