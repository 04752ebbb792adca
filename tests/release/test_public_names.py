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
from mfhpc.study.questions import QuestionKeys, SweepKeys

PLACES = "--out --backend --profile --workers --seed --max-core-hours"
PLACES += " --redo-errors --accept-changes"
FLAGS = {
    "init": "",
    "check": "--workers --out --redo-errors --accept-changes",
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
    "command": "ranks templates keep success failure",
    "moose": "executable parameters arguments may_end_early ranks",
    "calculix": "executable",
    "dakota_driver": "templates",
    "umbridge": "config",
}
OUTPUTS = {
    "command": "file column key pattern reduce",
    "calculix": "quantity set component reduce times step mode",
    "moose": "postprocessor vector_postprocessor column app",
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
        ("Study", "inputs models method budget seed correlation reuse questions title"),
        ("Model", "function directory"),
        ("run", "study out backend workers client profile redo_errors accept_changes"),
        ("load", "path"),
        ("open", "folder"),
    ],
)
def test_arguments(name, in_order):
    parameters = list(inspect.signature(getattr(mfhpc, name)).parameters)
    assert parameters[: len(in_order.split())] == in_order.split()


def test_the_result():
    wanted = """status probability cov interval reliability_index calls errors spent split
        diagnostics warnings method lost reused curve quantiles sweep modes importance
        sensitivities"""
    assert has((field.name for field in dataclasses.fields(mfhpc.Result)), wanted)


def test_commands_and_flags():
    (commands,) = (a.choices for a in build_parser()._actions if a.dest == "command")
    for command, flags in FLAGS.items():
        assert has(commands[command]._option_string_actions, flags)


def test_study_and_profile_keys():
    assert has(methods.METHODS, METHODS)
    assert has(Budget.model_fields, "total target_cov n_e n_q r")
    assert has(ModelKeys.model_fields, "cost timeout threads on_error retries give_up_after files")
    assert has(ModelKeys.model_fields, "gpus memory")
    assert has(QuestionKeys.model_fields, "limits probabilities sweep output")
    assert has(SweepKeys.model_fields, "input values")
    for kind, keys in OUTPUTS.items():
        assert has(simulators.find_kind(kind).Output.model_fields, keys)
    for kind, keys in KINDS.items():
        assert has(simulators.find_kind(kind).Keys.model_fields, f"{kind} {keys}")
    assert has(
        Profile.model_fields, "backend workers launcher interface modules scratch slurm pools"
    )


def test_input_keys(tmp_path):
    (tmp_path / "wind.csv").write_text("gust\n" + "\n".join(str(20 + i % 7) for i in range(30)))
    inputs = {
        "fy": {"distribution": "lognormal", "mean": 3, "cov": 0.1, "unit": "m", "description": "a"},
        "gust": {"distribution": "gumbel", "data": "wind.csv", "column": "gust"},
        "crane": {"distribution": "discrete", "values": [0, 1], "probabilities": [0.9, 0.1]},
        "flaws": {"distribution": "scipy.poisson", "mu": 2},
        "tp": {"distribution": "normal", "mean": "3 + 0.2 * gust", "std": 0.5},
        "area": {"expression": "pi * fy ** 2"},
    }
    models = {"hf": mfhpc.Model(sum, cost=1, on_error="ignore", fails_below=0, fails_above=9)}
    for kind in ("pearson", "spearman", "normal"):
        table = {"kind": kind, "names": ["fy", "gust"], "matrix": [[1, 0.3], [0.3, 1]]}
        study = mfhpc.Study(inputs, models, "mc", 10, correlation=table, directory=tmp_path)
        assert study.inputs.names == list(inputs)


@pytest.mark.parametrize("module", ["campaign.supervisor", "backends.crew", "backends.worker"])
def test_modules_that_queued_batch_scripts_run(module):
    command = [sys.executable, "-m", f"mfhpc.{module}", "--help", "--"]
    assert "usage:" in subprocess.check_output(command, text=True)
