"""Scaling and placement, on a clock that the test sets."""

from mfhpc.backends.messages import Demand
from mfhpc.backends.profile import load_profile
from mfhpc.backends.slurm.elastic.bad_nodes import BadNodes
from mfhpc.backends.slurm.elastic.scaling import PoolJobs, WorkerJob
from mfhpc.backends.slurm.requirements.pools import plan_pools
from mfhpc.study.model import Model
from tests.support import study_of


def fleet_of(*ends, timeout=None, **keys):
    simulators = study_of(Model(sum, cost=1, timeout=timeout)).simulators
    pool_jobs = PoolJobs(*plan_pools(load_profile({"pools": {"hf": keys}}), simulators, None))
    for number, end in enumerate(ends):
        pool_jobs.jobs.append(WorkerJob(str(number), 0, 0, end, 0, workers=[f"worker {number}"]))
    return pool_jobs


def demand(waiting, seconds=None):
    return {"hf": Demand(waiting, 0, seconds, seconds or 0)}


def test_jobs_follow_the_ready_work_up_to_the_limit():
    pool_jobs = fleet_of(max_workers=10, workers_per_job=4)
    assert [pool_jobs.missing(demand(runs, 60)) for runs in (0, 1, 5, 1000)] == [0, 1, 2, 3]
    assert pool_jobs.missing(demand(1000, 0.001)) == 1  # a second of work in all


def test_a_run_goes_only_where_it_can_finish():
    pool_jobs, work = fleet_of(1100, 2000, 9000), demand(5, 100)
    pool_jobs.update(work, now=1000)
    assert pool_jobs.room("hf") == 2
    assert [pool_jobs.assign(task, "hf") for task in range(3)] == [True, True, False]
    assert [worker for _, worker in pool_jobs.tasks.values()] == ["worker 1", "worker 2"]
    assert [job.id for job in pool_jobs.surplus(work)] == ["0"]


def test_the_timeout_stands_in_until_a_run_has_been_timed():
    pool_jobs = fleet_of(2000, timeout=3600)
    for now, seconds, room in [(1, None, 1), (1000, None, 0), (1000, 60, 1)]:
        pool_jobs.update(demand(1, seconds), now)
        assert pool_jobs.room("hf") == room


def test_idle_and_unstarted_jobs_are_given_back():
    pool_jobs = fleet_of(9000, 9000, idle="100s")
    pool_jobs.jobs.append(WorkerJob("pending", 0))
    pool_jobs.update(demand(1), now=50)
    pool_jobs.assign(0, "hf")
    assert pool_jobs.surplus(demand(0)) == []
    pool_jobs.update(demand(0), now=101)
    assert [job.id for job in pool_jobs.surplus(demand(0))] == ["1", "pending"]


def test_models_of_different_sizes_get_pools_of_their_own():
    wide = Model(command=["true"], ranks=4, cost=1)
    pools = plan_pools(load_profile(None), study_of(wide, Model(sum, cost=1)).simulators, None)
    assert {pool.name: list(pool.simulators) for pool in pools} == {
        "default.4x1": ["hf"],
        "default": ["lf"],
    }


def test_a_bad_node_is_tried_again_after_ever_longer_times():
    nodes = BadNodes()
    nodes.exclude(["n1"], now=0)
    assert [nodes.excluded(now) for now in (100, 200)] == [{"n1"}, set()]
    nodes.exclude(["n1"], now=200)
    assert nodes.excluded(400) == {"n1"}
