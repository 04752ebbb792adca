"""A node's GPUs, memory and scratch folder, and a file system that falters."""

import errno
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mfhpc
from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.messages import Capacity, Task
from mfhpc.simulators.process import claims, lease
from mfhpc.simulators.process.folders import RunFolders
from tests.support import Campaign, Unruly, answer, study_of


@pytest.fixture
def gpus(monkeypatch, tmp_path):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    monkeypatch.setenv("SLURMD_NODENAME", f"{os.getpid()}-{tmp_path.name}")  # a node of our own


def test_each_run_has_a_gpu_to_itself_and_other_models_see_none(gpus, tmp_path):
    def function(x):
        device = os.environ["CUDA_VISIBLE_DEVICES"]
        (tmp_path / device).mkdir()
        time.sleep(0.1)
        (tmp_path / device).rmdir()
        return float(device)

    hold = f"d=$CUDA_VISIBLE_DEVICES; cd {tmp_path}; mkdir $d && sleep 0.1 && rmdir $d && echo $d"
    models = {
        "python": mfhpc.Model(function, gpus=1),
        "solver": mfhpc.Model(command=["sh", "-c", hold], gpus=1),
        "both": mfhpc.Model(command=["sh", "-c", "echo $CUDA_VISIBLE_DEVICES | tr -d ,"], gpus=2),
        "none": mfhpc.Model(command=["sh", "-c", "echo 1$CUDA_VISIBLE_DEVICES"]),
    }
    folders = RunFolders(tmp_path / "runs")
    folders.open()
    evaluator = Evaluator({name: m.simulator({"x": None}) for name, m in models.items()}, folders)
    names = ["python", *["solver"] * 4, "both", "none"]  # "both" needs the idle child to make way
    tasks = [Task(i, name, "", np.array([i]), np.ones((1, 1))) for i, name in enumerate(names)]
    with ThreadPoolExecutor(4) as pool:
        values = [outcome.values[0, 0] for outcome in pool.map(evaluator.execute, tasks)]
    evaluator.release()
    assert (set(values[:5]) <= {3, 5}, values[5:]) == (True, [35, 1])


def test_too_few_gpus_are_no_fault_of_a_sample(gpus):
    with pytest.raises(mfhpc.CampaignError, match=r"`gpus = 3`, but .* offers 2"):
        mfhpc.run(study_of(mfhpc.Model(command=["echo", "1"], gpus=3, cost=1)))


def test_srun_and_a_worker_do_not_both_hand_out_gpus(gpus):
    study = study_of(
        mfhpc.Model(command=["true"], gpus=1, cost=1), mfhpc.Model(sum, gpus=1, cost=1)
    )
    with pytest.raises(mfhpc.StudyError, match="cannot share a job's GPUs with hf"):
        mfhpc.run(study, profile={"launcher": "srun"})


def test_memory_is_claimed_until_it_is_released(gpus):
    node = claims.this_node()._replace(memory=1000)
    first = claims.try_claim(node, 0, 2000)  # alone, it may have more than there is
    assert claims.try_claim(node, 0, 1) is None
    first.release()
    held = [claims.try_claim(node, 0, 400) for _ in range(3)]
    assert [claim is not None for claim in held] == [True, True, False]
    for claim in held[:2]:
        claim.release()


def test_no_more_runs_go_out_than_there_is_memory_for(tmp_path):
    backend, beside = Unruly(1), []
    backend.room, submit = Capacity(8, memory=2500), backend.submit
    backend.submit = lambda task: (submit(task), beside.append(len(backend.tasks)))
    backend.run(
        study_of(mfhpc.Model(command=["echo", "1"], memory="1G", cost=1), budget=8), tmp_path
    )
    assert max(beside) == 2


def test_gpus_and_memory_are_no_change_of_the_model(gpus, tmp_path):
    first = mfhpc.run(Campaign(tmp_path, 0, 3, method='name = "mc"').study, tmp_path / "out")
    campaign = Campaign(tmp_path, 0, 3, 'gpus = 1\nmemory = "1.5 GB"', 'name = "mc"')
    assert answer(mfhpc.run(campaign.study, tmp_path / "out")) == answer(first)
    assert campaign.repeats() == 0


def test_a_scratch_variable_that_is_not_set(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    model = mfhpc.Model(command=["sh", "-c", "rm $(mktemp) && echo 1"], cost=1)
    assert mfhpc.run(study_of(model, budget=2), profile={"scratch": "$NO_DISK/a"}).errors["hf"] == 0
    assert ("$NO_DISK is not set" in caplog.text, os.listdir()) == (True, [])


@pytest.mark.parametrize("number", [errno.ESTALE, errno.EIO])
def test_a_lease_outlasts_a_fault_but_not_its_removal(tmp_path, monkeypatch, number):
    stat, held = os.stat, lease.Lease(str(tmp_path), descriptor=-1)

    def faulty(path, *, dir_fd=None, **keywords):
        if dir_fd == -1:
            raise OSError(number, os.strerror(number))
        return stat(path, dir_fd=dir_fd, **keywords)

    monkeypatch.setattr(os, "stat", faulty)
    (tmp_path / lease.NAME).touch()
    assert held.held()
    (tmp_path / lease.NAME).unlink()
    assert not held.held()
