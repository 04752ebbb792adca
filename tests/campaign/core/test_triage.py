"""Trouble with machines, through the real coordinator with simulated workers and time."""

import heapq
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mfhpc
from mfhpc.backends.messages import Capacity, Outcome
from mfhpc.campaign.core.coordinator import BrokenModel, Coordinator
from mfhpc.campaign.core.graph import Graph
from mfhpc.campaign.runtime.results import make_result
from mfhpc.errors import Paused
from mfhpc.simulators import SimulationError
from tests.support import study_of

RUNS = 200


def margin(x):
    return 2 - x[0]


def diverges(x):  # on a tenth of the samples
    return np.nan if x[1] > 1.2816 else margin(x)


def study(function, runs=RUNS, **keys):
    return study_of(mfhpc.Model(function, cost=1, **keys), budget=runs)


class Site:
    """`trouble(worker, time)` is None, "error" or "frozen". A good run takes about a second."""

    def __init__(self, workers, trouble=lambda worker, now: None, seed=0, per_node=1):
        self.free = [f"node{i // per_node}:{i % per_node + 1}" for i in range(workers)]
        self.trouble = trouble
        self.room, self.rng = Capacity(workers), np.random.default_rng(seed)
        self.now, self.ran, self.joins = 0.0, Counter(), np.inf

    def expect_a_worker(self, at):
        self.room, self.joins = Capacity(self.room.workers, growing=True), at

    def run(self, function, **keys):
        given = study(function, **keys)
        coordinator, ends = Coordinator(Graph(given), [given.budget], 0.0), []
        while True:
            if self.room.growing and self.now >= self.joins:
                self.room = Capacity(self.room.workers + 1)
                self.free.append("late:1")
            coordinator.advance()
            while coordinator.review(lambda model: self.room, self.now):
                coordinator.advance()
            if coordinator.answer.done:
                return make_result(coordinator, "finished")
            coordinator.dispatcher.give_up_overdue(self.now)
            for flight in coordinator.dispatcher.take(lambda model: self.room, self.now):
                heapq.heappush(ends, self.start(flight.task, function))
            self.now = min(ends[0][0] if ends else np.inf, self.now + 0.5)
            assert self.now < 5000, "it is stuck"
            if ends and ends[0][0] <= self.now:
                outcome = heapq.heappop(ends)[2]
                self.free.append(outcome.worker)
                coordinator.finished(outcome, self.now)

    def start(self, task, function):
        worker = self.free.pop(0)
        if not task.suits(worker):
            return self.now + 0.05, task.id, Outcome(task.id, *np.empty((3, 0)), worker=worker)
        trouble = self.trouble(worker, self.now)
        self.ran[trouble] += 1
        value = np.nan if trouble == "error" else function(task.x[0])
        seconds = {"error": 0.01, "frozen": np.inf}.get(trouble, self.rng.uniform(0.5, 1.5))
        errors = {0: SimulationError("no licence")} if trouble == "error" else {}
        times = np.array([self.now]), np.array([seconds])
        return (
            self.now + seconds,
            task.id,
            Outcome(task.id, np.array([[value]]), *times, errors, worker),
        )


@pytest.mark.parametrize("function", [margin, diverges])
@pytest.mark.parametrize("since", [0, 20])
def test_a_bad_node_is_set_aside_and_named(function, since):
    site = Site(3, lambda worker, now: "error" if worker == "node0:1" and now >= since else None)
    result = site.run(function)
    assert result == mfhpc.run(study(function))
    assert result.set_aside == {"node0:1": "no licence"}
    assert site.ran["error"] < 30


@settings(max_examples=15)
@given(st.integers(1, 8), st.floats(2, 20), st.floats(0.001, 40), st.integers(0, 99))
def test_an_outage_changes_nothing(workers, start, length, seed):
    site = Site(workers, lambda worker, now: "error" if 0 < now - start < length else None, seed)
    result = site.run(margin)
    assert result == mfhpc.run(study(margin)) and not result.set_aside


@pytest.mark.parametrize("workers", [1, 6])
def test_outages_that_come_and_go(workers):
    site = Site(workers, lambda worker, now: "error" if now % 7 > 5 else None)
    assert site.run(diverges) == mfhpc.run(study(diverges))


def test_real_errors_are_settled_between_outages_and_beside_a_bad_node():
    site = Site(2, lambda worker, now: "error" if worker == "node0:1" or now % 7 > 5 else None)
    assert site.run(diverges) == mfhpc.run(study(diverges))


@pytest.mark.parametrize("seed", range(4))
def test_a_node_that_fails_at_random_cannot_confirm_its_own_errors(seed):
    rng = np.random.default_rng(seed)

    def trouble(worker, now):
        return "error" if worker.startswith("node0") and rng.random() < 0.4 else None

    assert Site(8, trouble, seed, per_node=4).run(margin).errors == {"hf": 0}


def test_an_outage_that_ends_while_the_workers_back_off_does_not_pause():
    site = Site(4, lambda worker, now: "error" if 10 < now < 72 else None)
    assert site.run(margin) == mfhpc.run(study(margin))


def test_an_outage_that_lasts_pauses():
    site = Site(4, lambda worker, now: "error" if now > 10 else None)
    with pytest.raises(Paused, match=r"ceased to work.*no licence"):
        site.run(margin)
    assert 60 < site.now < 120 and site.ran["error"] < 80


@pytest.mark.parametrize(("workers", "per_node"), [(1, 1), (8, 1), (8, 4)])
def test_a_real_error_costs_one_more_run(workers, per_node):
    site = Site(workers, per_node=per_node)
    errors = site.run(diverges).errors["hf"]
    assert 10 < errors <= site.ran.total() - RUNS <= errors + 2


def test_a_frozen_worker_loses_its_task():
    site = Site(3, lambda worker, now: "frozen" if worker == "node1:1" and now > 5 else None)
    assert site.run(margin) == mfhpc.run(study(margin))
    assert site.ran.total() == RUNS + 1


@pytest.mark.parametrize("workers", [1, 4])
def test_a_model_that_never_works_is_given_up(workers):
    site = Site(workers, lambda worker, now: "error")
    with pytest.raises(BrokenModel, match="first 5 runs"):
        site.run(margin)
    assert site.ran.total() <= 5 * workers


@pytest.mark.parametrize("runs", [1, 3, RUNS])
def test_the_first_worker_may_be_on_a_bad_node(runs):
    site = Site(1, lambda worker, now: "error" if worker == "node0:1" else None)
    site.expect_a_worker(at=20)
    assert site.run(margin, runs=runs) == mfhpc.run(study(margin, runs))


def test_a_broken_model_does_not_wait_out_the_queue():
    site = Site(1, lambda worker, now: "error")
    site.expect_a_worker(at=3600)
    with pytest.raises(BrokenModel):
        site.run(margin)
    assert 60 < site.now < 65 and site.ran.total() == 5
