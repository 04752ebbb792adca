"""`mfhpc check`: one trial run of each model, and what the campaign would then do."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.messages import Task
from mfhpc.campaign import probing
from mfhpc.campaign.core.estimation import make_method
from mfhpc.campaign.core.graph import Graph
from mfhpc.campaign.ignored import ignored_settings
from mfhpc.campaign.requests import Requests
from mfhpc.campaign.resume.assessment import assess
from mfhpc.campaign.reuse.importing import import_runs
from mfhpc.campaign.runtime.caveats import describe_provenance
from mfhpc.errors import StudyError
from mfhpc.methods.base import Plan
from mfhpc.simulators import Run, SimulationError, Status
from mfhpc.simulators.process.folders import RunFolders
from mfhpc.simulators.python.simulator import Python
from mfhpc.store import layout
from mfhpc.store.provenance import Provenance
from mfhpc.store.store import Snapshot
from mfhpc.study import cautions
from mfhpc.study.study import Study

_QUICK_SECONDS = 0.01
_SET_UP_SECONDS = 5.0
_ROWS = 200


@dataclass(frozen=True)
class Trial:
    """The result of one run of a model at the median inputs."""

    values: dict[str, float]  # by output
    failed: bool
    seconds: float
    cost: float  # declared, or else measured
    warnings: tuple[str, ...] = ()  # the solver's


def try_model(study: Study, model: str, scratch: Path) -> Trial:
    """Run a model at the median inputs, and time it.

    Raise `StudyError`, with the solver's own words, if the run does not work.
    """
    simulator = study.simulators[model]
    warnings: list[str] = []
    folders = RunFolders(scratch, lambda run: warnings.extend(simulator.warnings(run)))
    x = study.inputs.to_physical(np.zeros((1, study.inputs.dim)))
    evaluator = Evaluator(study.simulators, folders)
    folders.open()
    try:
        run = Run(x[0], "check", folders.active / "check")
        run.folder.mkdir()
        simulator.check(run)
        with threadpool_limits(1):
            task = Task(0, model, "check", np.arange(1), x, simulator.has_gradient)
            outcome = evaluator.execute(task)
            brief = _QUICK_SECONDS < outcome.seconds[0] < _SET_UP_SECONDS
            if isinstance(simulator, Python) and brief and not outcome.errors:
                outcome = evaluator.execute(task)  # the first call may have been mostly set-up
            if simulator.batch > 1 and not outcome.errors and outcome.seconds[0] < _QUICK_SECONDS:
                many = Task(1, model, "check", np.arange(_ROWS), x.repeat(_ROWS, axis=0))
                outcome = evaluator.execute(many)  # one row would time only the call
        values = outcome.values[:, : len(simulator.setting.outputs)]
        if outcome.errors:
            raise outcome.errors[min(outcome.errors)]
        if np.isnan(values).any():
            raise SimulationError("the response is NaN", status=Status.NO_VALUE)
    except SimulationError as error:
        problem = f"its trial run, at the median inputs, failed: {error}"
        raise StudyError(problem, f"models.{model}", study.path) from None
    finally:
        evaluator.release()
        folders.sweep()
        shutil.rmtree(folders.active, ignore_errors=True)
    seconds = float(outcome.seconds[0])
    return Trial(
        dict(zip(simulator.setting.outputs, values[0].tolist(), strict=True)),
        failed=bool(study.models[model].limit_state(values)[0] <= 0),
        seconds=seconds,
        cost=study.models[model].cost or max(seconds * simulator.cores, 1e-9),
        warnings=tuple(warnings),
    )


def make_plan(study: Study, costs: dict[str, float]) -> Plan:
    """Return the method's plan, with `costs` in place of those that the study declares."""
    graph = Graph(study)
    for model, cost in costs.items():
        graph.ledger.set_cost(model, cost)
    return make_method(graph).plan()


def cautions_before_running(study: Study) -> list[str]:
    """Return the warnings that need no run. Raise `StudyError` if the budget is too small."""
    if all(model.cost for model in study.models.values()):
        make_plan(study, {})
    return [*cautions.of_study(study), *ignored_settings(study)]


def cautions_of_trial(study: Study, model: str, trial: Trial) -> list[str]:
    """Return the warnings that follow from a model's trial run. A quick model is run some more."""
    outputs = [np.array([*trial.values.values()])]
    found = [cautions.of_common_failure(model, "at the median inputs")] if trial.failed else []
    if probing.is_quick(study, model, trial.seconds):
        outputs += probing.sample_outputs(study, model)
        if probing.mixes_rows(study, model):
            found.append(
                f"{model} gives a point another result alone than among others. A vectorised "
                "function must treat each row by itself: look for a sum or a mean without `axis=1`."
            )
    ends = np.fmin.reduce(outputs), np.fmax.reduce(outputs)
    return [*found, *cautions.of_responses(study, model, *ends)]


def describe_campaign(study: Study, folder: Path, requests: Requests) -> list[str]:
    """Describe what `run` would do with the folder, and with the runs that the study reuses."""
    if not (folder / layout.RESULTS).exists():
        lines = [f"`run` would start a new campaign in {folder}."]
    else:
        snapshot = Snapshot(folder)
        runs = ", ".join(
            f"{snapshot.count(m):,} of {m}" for m in snapshot.tables.attributes["tables"]
        )
        start = f"{folder} holds a campaign, with these runs: {runs}. `run` would"
        try:
            found = assess(study, folder, snapshot, requests)
        except StudyError as error:
            return [f"{start} refuse it: {error}"]
        lines = [f"{start} {', and '.join(found.actions)}."]
        lines += [f"Warning: {notice}" for notice in found.notices]
        if not found.afresh:
            return lines
    reused = import_runs(study, folder, None)
    for part in reused:
        check = (
            f", and repeat {len(part['check'])} as a check ({part['why_check']})"
            if part["check"]
            else ""
        )
        lines.append(
            f"It would reuse {part['rows']:,} runs of {part['model']} from {part['source']}{check}."
        )
    return [*lines, *describe_provenance(Provenance(reused=reused))]
