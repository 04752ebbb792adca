"""`mfhpc check`: validates a study, runs each model once, and shows the plan."""

import argparse
import contextlib
import tempfile
from pathlib import Path

from mfhpc.backends.base import available_cores
from mfhpc.campaign.check import (
    Trial,
    cautions_before_running,
    cautions_of_trial,
    describe_campaign,
    make_plan,
    try_model,
)
from mfhpc.campaign.requests import Requests
from mfhpc.cli.inputs import describe_extrapolation, describe_inputs
from mfhpc.cli.main import FINISHED
from mfhpc.cli.run import default_folder
from mfhpc.errors import Faults
from mfhpc.methods.base import Plan
from mfhpc.study.reader import load
from mfhpc.study.study import Study
from mfhpc.text import format_duration
from mfhpc.wording.formats import count


def main(arguments: argparse.Namespace) -> int:
    study = load(arguments.study)
    title = f"{study.title}, " if study.title else ""
    print(f"{study.path}: {title}{len(study.inputs.names)} inputs, method {study.method}")
    print(*describe_inputs(study.inputs), sep="\n")
    # This also refuses a budget that is too small, before a trial run takes an hour.
    for warning in cautions_before_running(study):
        print(f"Warning: {warning}")
    requests = Requests(arguments.redo_errors, arguments.accept_changes)
    print(*describe_campaign(study, arguments.out or default_folder(study), requests), sep="\n")
    trials = _try_models(study)
    for line in describe_extrapolation(study, trials):
        print(line)
    plan = make_plan(study, {name: trial.cost for name, trial in trials.items()})
    print(*_describe_plan(study, plan, trials, arguments.workers), sep="\n")
    return FINISHED


def _try_models(study: Study) -> dict[str, Trial]:
    """Run each model once, hf last, and print the results. Raise all their faults together."""
    trials, faults = {}, Faults()
    scratch = Path(tempfile.mkdtemp(prefix="mfhpc-check-"))
    try:
        for name in sorted(study.models, key=lambda name: name == "hf"):
            with faults.within():
                trial = trials[name] = try_model(study, name, scratch)
                print(_describe_trial(name, trial, bool(study.models[name].cost)), flush=True)
                for warning in (*trial.warnings, *cautions_of_trial(study, name, trial)):
                    print(f"    Warning: {warning}")
    finally:
        with contextlib.suppress(OSError):
            scratch.rmdir()  # unless it holds the folder of a failed run
    faults.raise_any()
    return trials


def _describe_trial(name: str, trial: Trial, declared: bool) -> str:
    values = ", ".join(f"{output} = {value:.6g}" for output, value in trial.values.items())
    cost = f"{trial.cost:.3g}" + ("" if declared else " core-seconds")
    return (
        f"  {name}: {values} at the median inputs ({'fails' if trial.failed else 'safe'}), "
        f"in {format_duration(trial.seconds)}; cost {cost}"
    )


def _describe_plan(
    study: Study, plan: Plan, trials: dict[str, Trial], workers: int | None
) -> list[str]:
    n_q = plan.calls.get("hf", 0)
    lf_runs = sum(plan.calls.values()) - n_q
    runs = ", ".join(f"{calls:,} of {model}" for model, calls in plan.calls.items())
    lines = [
        f"Budget {study.budget.total:,.10g}. Planned runs, which may shift as it learns: {runs}"
    ]
    if lf_runs and n_q:
        n_e = lf_runs if plan.n_e is None else plan.n_e
        lines.append(
            f"Planned split: n_e = {n_e:,} LF runs to explore, n_q = {n_q:,} runs of hf, "
            f"r = {lf_runs / n_q:.3g} LF runs for each"
        )
    more = f"; `{plan.widen}` in [method] raises that" if plan.widen else ""
    lines.append(f"It can keep about {count(plan.workers, 'worker')} busy{more}.")
    workers = max(1, min(workers or available_cores(), plan.workers))
    seconds = sum(calls * trials[model].seconds for model, calls in plan.calls.items()) / workers
    early = ", or less if target_cov is reached" if study.budget.target_cov else ""
    lines.append(
        f"Expected time in the models: {format_duration(seconds)} on "
        f"{count(workers, 'worker')}{early}."
    )
    return lines
