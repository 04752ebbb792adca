"""OpenTURNS on the same problems, at 2,000 samples a level and a level probability of 0.1."""

import numpy as np
import openturns as ot

from mfhpc.problems import Problem


def openturns(problem: Problem, algorithm: str, seeds: int) -> tuple[float, int]:
    """The relative root-mean-square error, and the mean number of calls."""
    study = problem.study("mc", 1)
    dim, calls = study.inputs.dim, 0

    def g(u: ot.Sample) -> np.ndarray:
        nonlocal calls
        calls += len(u)
        values = study.simulators["hf"].call(study.inputs.to_physical(np.array(u)), False)
        return study.models["hf"].limit_state(values)[:, None]

    response = ot.CompositeRandomVector(
        ot.PythonFunction(dim, 1, func_sample=g), ot.RandomVector(ot.Normal(dim))
    )
    event = ot.ThresholdEvent(response, ot.LessOrEqual(), 0.0)
    ot.TBB.Disable()
    estimates = []
    for seed in range(1, seeds + 1):
        ot.RandomGenerator.SetSeed(seed)
        if algorithm == "subset":
            simulation = ot.SubsetSampling(event, 2.0, 0.1)
        elif algorithm == "NAIS":
            simulation = ot.NAIS(event, 0.1)
        else:
            simulation = ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.1)
        # In blocks larger than its 200 seeds, its subset simulation grows no real chains.
        block = 100 if algorithm == "subset" else 2000
        simulation.setMaximumOuterSampling(2000 // block)
        simulation.setBlockSize(block)
        simulation.run()
        estimates.append(simulation.getResult().getProbabilityEstimate())
    error = np.sqrt(np.mean((np.array(estimates) / problem.probability - 1) ** 2))
    return float(error), round(calls / seeds)
