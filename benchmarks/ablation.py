"""Switches off each part of `auto` in turn, on a problem that calls for it.

A part stays in the method only while switching it off measurably hurts.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import mfhpc
from benchmarks import runner
from benchmarks.adaptive import Case, silent_misses, structure
from benchmarks.problems import awkward, harder, hidden, others, rough, targeted
from benchmarks.rare_states import overload
from benchmarks.runner import Table, percent
from benchmarks.trials import Trials, run_once, trials
from mfhpc import problems
from mfhpc.methods.auto.estimator.shrinkage import shrinkage
from mfhpc.methods.auto.estimator.terms import Terms
from mfhpc.methods.auto.lf.emulator import Emulator
from mfhpc.methods.auto.loop import ActiveLearning
from mfhpc.surrogates.gaussian_process.warps import candidate_warps

AUTO, GP = "mfhpc.methods.auto.", "mfhpc.surrogates.gaussian_process."


class Part(NamedTuple):
    """A problem, and how to switch a part off: by other settings, or by replacing named code."""

    case: Case
    settings: Mapping[str, Any] = {}
    replaced: Mapping[str, Any] = {}

    def switched_off(self) -> ExitStack:
        stack, settings = ExitStack(), replace(ActiveLearning.settings, **self.settings)
        stack.enter_context(mock.patch.object(ActiveLearning, "settings", settings))
        for name, value in self.replaced.items():
            stack.enter_context(mock.patch(name, value))
        return stack


def _identity_alone(g: np.ndarray) -> tuple:
    warps, y, log_jacobians = candidate_warps(g)
    return warps[:1], y[:, :1], log_jacobians[:1]


def _correction_times(gamma: float, terms: Terms) -> tuple[float, float]:
    return gamma, terms.var_correction if gamma else min(terms.var_surrogate, shrinkage(terms)[1])


def _nothing(*_: Any) -> None:
    return None


async def _no_step(*_: Any) -> None:
    return None


def second_mode(kind: str, budget: int, lf_cost: float | None = None) -> Case:
    return partial(hidden.problem, kind, lf_cost), budget


DAMPED, PULSE = structure("damped-8-rare", 100), structure("pulse-6", 30)
DAMPED_WITH_LF = structure("damped-8-rare", 100, 0.02)
ACCIDENT = partial(awkward.problem, "accident"), 500
CORNER, DIVERGING = (harder.parallel, 600), (targeted.diverging_solver, 100)
SHRINKAGE = f"{AUTO}estimator.shrinkage."
PARTS = {
    "Emulators of LF": Part(
        structure("pulse-6", 30, 0.02), replaced={f"{AUTO}lf.models.LfModels.can_emulate": False}
    ),
    "Follow-up of an emulator's surprises": Part(
        second_mode("steep mode", 100, 0.02),
        replaced={f"{AUTO}lf.emulator._missed": lambda *_: ()},
    ),
    "An emulator's boundaries as predictors": Part(
        second_mode("divergence", 100, 0.02),
        replaced={f"{AUTO}lf.emulator.Emulator.__call__": Emulator.margins},
    ),
    "Markov chains as the pool": Part(
        structure("passage-1501", 500, 0.02),
        replaced={f"{AUTO}lf.exploration.is_diffuse": lambda *_: False},
    ),
    "Warp": Part(DAMPED, replaced={f"{GP}likelihood.candidate_warps": _identity_alone}),
    "Hinges on LF's scale": Part(
        DAMPED_WITH_LF, replaced={f"{GP}features.Features.hinges": lambda _, lf: lf[:, :0]}
    ),
    "Divisor": Part(DAMPED, replaced={f"{GP}regression.likeliest_divisor": _nothing}),
    "Learnt directions": Part(
        second_mode("steep mode", 300), replaced={f"{GP}regression._MOST_DIRECTIONS": 0}
    ),
    "Jump along one input": Part(ACCIDENT, replaced={f"{GP}regression.likeliest_jump": _nothing}),
    "Cliffs": Part(
        second_mode("cliff", 300),
        replaced={f"{GP}components.beyond_a_cliff": lambda runs, _: np.zeros(len(runs.g), bool)},
    ),
    "Steps": Part((others.printed, 300), replaced={f"{GP}components.limit_of": lambda g: 0.0}),
    "Margins as a classifier's inputs": Part(
        DIVERGING, replaced={f"{GP}surrogate._with_means": lambda points, *_: points}
    ),
    "A sharp boundary for a few far labels": Part(
        second_mode("divergence", 100), replaced={f"{GP}classification.least_prior": lambda *_: 0}
    ),
    "Measured inflation": Part(
        CORNER, replaced={f"{GP}components.measured_inflation": lambda *_: 1.3}
    ),
    "Shortened tails": Part(DAMPED, {"trusted_sigmas": (40.0, 40.0)}),
    "Subset simulation on the surrogate": Part(
        (targeted.separate_modes, 150), replaced={f"{AUTO}pools.proposal.Proposal.search": _no_step}
    ),
    "Held-out kernel width": Part(
        (partial(harder.misled, problems.four_branch, "none"), 600),
        replaced={"mfhpc.sampling.densities.kde.best_width": lambda kde, *_: kde},
    ),
    "Wary runs": Part(CORNER, {"wary_share": 0}),
    "Seeking runs": Part(second_mode("divergence", 300), {"seeking_share": 0}),
    "Exploratory runs": Part((targeted.rare_steep_mode, 300), {"exploratory_shares": (0, 0)}),
    "More of them once P is sure": Part((targeted.rare_steep_mode, 300), {"sure_cov": 0}),
    "Some on the other sides": Part(
        (targeted.two_sided, 80),
        replaced={"mfhpc.sampling.discovery.exploratory._FOR_OTHER_SIDES": 0},
    ),
    "Some in rare states": Part(
        (partial(overload, 1e-5, 5, 6, 10, False), 200),
        replaced={"mfhpc.sampling.discovery.exploratory._FOR_SUSPECTS": 0},
    ),
    "The correction": Part(
        (harder.rough, 600),
        replaced={f"{SHRINKAGE}shrinkage": partial(_correction_times, 0.0)},
    ),
    "Its shrinkage": Part(
        PULSE, replaced={f"{SHRINKAGE}shrinkage": partial(_correction_times, 1.0)}
    ),
    "The earlier surrogate in reserve": Part(
        (partial(rough.problem, "snap-3"), 100),
        replaced={f"{AUTO}estimator.measurement._ASTRAY": np.inf},
    ),
    "Handover to subset simulation": Part(
        (partial(harder.peaks, 30), 2000),
        replaced={f"{AUTO}method.Auto._is_in_doubt": _nothing},
    ),
}


def _without(name: str, seed: int) -> mfhpc.Result:
    problem, budget = PARTS[name].case
    with PARTS[name].switched_off():
        return run_once(problem, "auto", budget, seed)[0]


def _figures(t: Trials) -> str:
    return f"{percent(t.error)}; {percent(t.reported)}; {silent_misses(t)}"


def rows(seeds: int) -> Iterator[tuple]:
    for name, ((problem, budget), *_) in PARTS.items():
        whole = trials(problem, "auto", budget, seeds)
        without = Trials(whole.truth, runner.over_seeds(_without, name, seeds=seeds), 0.0)
        lf = " with LF" * (len(problem().models) > 1)
        yield name, f"{problem().name}{lf}, {budget:,}", _figures(whole), _figures(without)


TABLES = {"parts": Table(("part", "problem and budget", "with it", "without it"), rows, 8)}

if __name__ == "__main__":
    runner.main("ablation", __doc__, TABLES)
