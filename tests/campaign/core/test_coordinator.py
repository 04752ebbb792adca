import asyncio
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mfhpc
from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.messages import Capacity, Lost
from mfhpc.campaign.core.coordinator import FATAL_DEATHS, Coordinator
from mfhpc.campaign.core.graph import Graph
from mfhpc.simulators.process.folders import RunFolders
from tests.support import Unruly, answer, study_of, vectorised


def margin(x):
    return 1 - x[0]


class Bench:
    """A coordinator whose tasks end when, and how, the test says."""

    def __init__(self, study, folder, room):
        self.coordinator = Coordinator(Graph(study), [study.budget], batch_seconds=0.05)
        self.evaluator, self.room, self.tasks = (
            Evaluator(study.simulators, RunFolders(folder)),
            room,
            [],
        )

    def fill(self):
        self.coordinator.advance()
        while self.coordinator.review(lambda _: self.room, 0):
            self.coordinator.advance()
        self.tasks += [f.task for f in self.coordinator.dispatcher.take(lambda _: self.room, 0)]
        return self.tasks


@settings(max_examples=40)
@given(st.randoms(use_true_random=True), st.integers(1, 30))
def test_any_order_of_events_gives_the_same_answer(tmp_path_factory, random, workers):
    study = study_of(mfhpc.Model(margin, cost=1), budget={"total": 400, "target_cov": 0.2})
    bench = Bench(study, tmp_path_factory.getbasetemp(), Capacity(workers))
    while tasks := bench.fill():
        assert len(tasks) <= workers
        task = tasks.pop(random.randrange(len(tasks)))
        if random.random() < 0.2:
            bench.coordinator.lost(Lost(task.id, deaths=0))
        bench.coordinator.finished(bench.evaluator.execute(task))  # perhaps late, and so ignored
    serial = mfhpc.run(study)
    assert bench.coordinator.answer.value.probability == serial.probability
    assert bench.coordinator.counts["hf"].calls == serial.calls["hf"]


@pytest.mark.parametrize("model", [mfhpc.Model(margin, cost=1), vectorised(lambda x: 1 - x[:, 0])])
def test_only_the_sample_that_kills_its_worker_becomes_an_error(tmp_path, model):
    bench = Bench(study_of(model, budget=3000), tmp_path, Capacity(4, prefetch=True))
    deaths = 0
    while tasks := bench.fill():
        task = tasks.pop(0)
        if task.step == "samples/hf/32" and 5 in task.samples:
            deaths += 1
            for victim in (task, *([tasks.pop(0)] if tasks else [])):  # and the one behind it
                bench.coordinator.lost(Lost(victim.id))
        else:
            bench.coordinator.finished(bench.evaluator.execute(task))
    assert bench.coordinator.answer.done
    assert bench.coordinator.counts["hf"].errors == 1
    assert deaths == FATAL_DEATHS


def test_runs_never_take_more_cores_than_there_are(tmp_path):
    study = study_of(mfhpc.Model(margin, cost=1, threads=3), budget=50)
    bench = Bench(study, tmp_path, Capacity(8, cores=8, prefetch=True))
    while tasks := bench.fill():
        assert len(tasks) <= 2
        bench.coordinator.finished(bench.evaluator.execute(tasks.pop()))


def flaky(failures):
    seen = {}

    def model(x):
        seen[x[0]] = seen.get(x[0], 0) + 1
        if x[1] > 1 and seen[x[0]] <= failures:
            raise RuntimeError("no licence")
        return margin(x)

    return model


def test_retries_are_not_charged_and_lost_workers_use_none_up(tmp_path):
    clean = mfhpc.run(study_of(mfhpc.Model(margin, cost=1)))
    study = study_of(mfhpc.Model(flaky(2), cost=1, retries=2))
    assert answer(Unruly(0, losses=0.5).run(study, tmp_path, stored=False)) == answer(clean)
    assert mfhpc.run(study_of(mfhpc.Model(flaky(2), cost=1, retries=1))).errors["hf"] > 0


def test_on_error_stop_pauses_and_repeats_the_run(tmp_path):
    study = study_of(mfhpc.Model(flaky(1), cost=1, on_error="stop"), budget=20)
    paused = mfhpc.run(study, tmp_path)
    assert paused.status == "paused"
    assert "RuntimeError: no licence" in paused.warnings[0]
    while (result := mfhpc.run(study, tmp_path)).status == "paused":
        pass
    assert answer(result) == answer(mfhpc.run(study_of(mfhpc.Model(margin, cost=1), budget=20)))


def test_a_broken_model_stops_the_campaign_and_can_be_repaired(tmp_path):
    calls = []

    def broken(x):
        calls.append(x)
        raise KeyError("pressure")

    lf = vectorised(lambda x: 2 - x[:, 0], cost=0.01)
    with pytest.raises(mfhpc.CampaignError, match=r"(?s)first 5 runs of model hf.*'pressure'"):
        mfhpc.run(study_of(mfhpc.Model(broken, cost=1), lf, "cvis", 300), tmp_path)
    assert len(calls) < 30
    repaired = study_of(mfhpc.Model(margin, cost=1), lf, "cvis", 300)
    assert answer(mfhpc.run(repaired, tmp_path)) == answer(mfhpc.run(repaired))


def test_one_bad_row_does_not_fail_a_vectorised_call():
    def model(x):
        if (x[:, 0] > 2).any():
            raise ValueError
        return 1 - x[:, 0]

    nan = vectorised(lambda x: np.where(x[:, 0] > 2, np.nan, 1 - x[:, 0]))
    result = mfhpc.run(study_of(vectorised(model), budget=500))
    assert 0 < result.errors["hf"] == mfhpc.run(study_of(nan, budget=500)).errors["hf"]


def test_a_cost_that_is_left_out_is_measured_once(tmp_path):
    def model(x):
        time.sleep(0.01)
        return margin(x)

    first = mfhpc.run(study_of(mfhpc.Model(model), budget=0.5), tmp_path)
    second = mfhpc.run(study_of(mfhpc.Model(model), budget=1.0), tmp_path)
    assert 3 < first.calls["hf"] <= 50
    assert first.spent <= 0.5 < second.spent <= 1
    assert second.spent / second.calls["hf"] == pytest.approx(first.spent / first.calls["hf"])


def test_it_runs_inside_an_event_loop(tmp_path):
    async def notebook():
        return mfhpc.run(study_of(mfhpc.Model(margin, cost=1)), tmp_path)

    assert asyncio.run(notebook()).status == "finished"
