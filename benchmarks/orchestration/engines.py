"""Runs a list of sleeps on one engine, and prints the seconds from first start to last end.

Each engine gets a process of its own, and is timed only once its workers are up.
"""

import json
import logging
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.orchestration import work

Times = list[tuple[float, float]]


def bare_dask(seconds: list[float], workers: int) -> Times:
    import dask.config
    from distributed import Client, LocalCluster

    from mfhpc.backends.dask.worker import SETTINGS

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(SETTINGS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            **loopback,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(work.nap, 0)
        return client.gather(client.map(work.nap, seconds, pure=False))


def bare_mpi(seconds: list[float], workers: int) -> Times:
    from mpi4py.futures import MPICommExecutor

    with MPICommExecutor() as executor:
        if executor is None:
            return []
        list(executor.map(work.nap, [0.5] * workers))
        return list(executor.map(work.nap, seconds))


def _libensemble_nap(rows: np.ndarray, _: dict, specs: dict) -> np.ndarray:
    return np.array([(work.nap(float(rows["x"][0])),)], specs["out"])


def libensemble(seconds: list[float], workers: int) -> Times:
    from libensemble.alloc_funcs.give_pregenerated_work import give_pregenerated_sim_work
    from libensemble.libE import libE

    given = np.zeros(len(seconds), [("x", float), ("sim_id", int), ("sim_started", bool)])
    given["x"], given["sim_id"] = seconds, range(len(seconds))
    history, _, _ = libE(
        {"sim_f": _libensemble_nap, "in": ["x"], "out": [("times", float, 2)]},
        {},
        {"sim_max": len(seconds)},
        alloc_specs={"alloc_f": give_pregenerated_sim_work},
        libE_specs={
            "comms": "local",
            "nworkers": workers,
            "disable_log_files": True,
            "disable_resource_manager": True,
        },
        H0=given,
    )
    return history["times"].tolist()


def parsl(seconds: list[float], workers: int) -> Times:
    import parsl as engine
    from parsl.executors import HighThroughputExecutor

    executor = HighThroughputExecutor(
        address="127.0.0.1", max_workers_per_node=workers, cores_per_worker=0.001
    )
    with engine.load(engine.Config([executor], initialize_logging=False, usage_tracking=0)):
        nap = engine.python_app(work.nap)
        while sum(node["worker_count"] for node in executor.connected_managers()) < workers:
            nap(0.1).result()
        for warming in [nap(1.0) for _ in range(2 * workers)]:
            warming.result()
        return [future.result() for future in [nap(each) for each in seconds]]


def sleeping_study(runs: int, function: Any) -> Any:
    import mfhpc

    inputs = {"z": {"distribution": "normal", "mean": 0, "std": 1}}
    return mfhpc.Study(inputs, {"hf": mfhpc.Model(function, cost=1)}, "mc", runs, seed=1)


def stored_times(folder: Path | str) -> tuple[np.ndarray, np.ndarray]:
    import mfhpc

    rows = mfhpc.open(folder).evaluations["hf"]
    return rows["started"].values, rows["seconds"].values


def ours(seconds: list[float], workers: int, backend: str) -> Times:
    """The sleeps are those of `sleeping_study`, and every result is stored."""
    import mfhpc

    study = sleeping_study(len(seconds), work.sleeper if any(seconds) else work.nothing)
    mfhpc.run(study, "campaign", backend=backend, workers=workers)
    starts, lengths = stored_times("campaign")
    return list(zip(starts, starts + lengths, strict=True))


ENGINES = {
    "mfhpc, Dask": lambda seconds, workers: ours(seconds, workers, "local"),
    "mfhpc, MPI": lambda seconds, workers: ours(seconds, workers, "mpi"),
    "bare Dask": bare_dask,
    "bare mpi4py.futures (MPI)": bare_mpi,
    "libEnsemble": libensemble,
    "Parsl": parsl,
}

if __name__ == "__main__":
    name, workers = sys.argv[1], int(sys.argv[2])
    if times := ENGINES[name](json.loads(Path("seconds.json").read_text()), workers):
        print(max(end for _, end in times) - min(start for start, _ in times))
