"""Users script against these. Names may be added here, but never changed or removed."""

import dataclasses
import inspect
import subprocess
import sys

import pytest

import mfhpc
from mfhpc import methods, simulators
from mfhpc.backends.profile import Profile
from mfhpc.budget import Budget
from mfhpc.cli.main import build_parser
from mfhpc.study.model import ModelKeys

PLACES = "--out --backend --profile --workers --seed --max-core-hours"
FLAGS = {
    "init": "",
    "check": "--workers",
    "run": f"{PLACES} --scheduler --dashboard --json",
    "submit": f"{PLACES} --dry-run",
    "status": "--watch --json",
    "stop": "--drain",
    "report": "",
    "export": "",
    "graph": "--format --all",
    "rank": "--samples --out --backend --workers --json",
}
METHODS = """auto cvis kde-ais subset mc bayes mfmc mf-bayes mf-log-bayes mfis mfcvis mfacvis e-acv
    l-bf-is cross-entropy telescoping weighted-fusion regression-fusion"""
KINDS = {
    "python": "gradient vectorized batch",
    "command": "ranks templates keep",
    "moose": "executable parameters arguments may_end_early ranks",
    "calculix": "executable",
    "dakota_driver": "templates",
    "umbridge": "config",
}


def has(names, wanted):
    return set(wanted.split()) - set(names) == set()


def test_the_package():
    wanted = "Study Model Result StudyError CampaignError run load open"
    assert has(mfhpc.__all__, wanted)
    assert all(callable(getattr(mfhpc, name)) for name in wanted.split())
    assert has(
        simulators.__all__, "Options Run Setting SimulationError Simulator Solver SolverKeys"
    )


@pytest.mark.parametrize(
    ("name", "in_order"),
    [
        ("Study", "inputs models method budget seed correlation"),
        ("Model", "function directory"),
        ("run", "study out backend workers client profile"),
        ("load", "path"),
        ("open", "folder"),
    ],
)
def test_arguments(name, in_order):
    parameters = list(inspect.signature(getattr(mfhpc, name)).parameters)
    assert parameters[: len(in_order.split())] == in_order.split()


def test_the_result():
    wanted = """status probability cov interval reliability_index calls errors spent split
        diagnostics warnings method lost"""
    assert has((field.name for field in dataclasses.fields(mfhpc.Result)), wanted)


def test_commands_and_flags():
    (commands,) = (a.choices for a in build_parser()._actions if a.dest == "command")
    for command, flags in FLAGS.items():
        assert has(commands[command]._option_string_actions, flags)


def test_study_and_profile_keys():
    assert has(methods.METHODS, METHODS)
    assert has(Budget.model_fields, "total target_cov n_e n_q r")
    assert has(ModelKeys.model_fields, "cost timeout threads on_error retries give_up_after files")
    for kind, keys in KINDS.items():
        assert has(simulators.find_kind(kind).Keys.model_fields, f"{kind} {keys}")
    assert has(
        Profile.model_fields, "backend workers launcher interface modules scratch slurm pools"
    )


@pytest.mark.parametrize("module", ["campaign.supervisor", "backends.crew", "backends.worker"])
def test_modules_that_queued_batch_scripts_run(module):
    command = [sys.executable, "-m", f"mfhpc.{module}", "--help", "--"]
    assert "usage:" in subprocess.check_output(command, text=True)
