"""A deck whose answers are known."""

import numpy as np

import mfhpc
from mfhpc.simulators import Run
from tests.simulators.trials import simulate

# -k T'' = 1 with cold ends, whose nodal values are exact: the peak is 1 / (8 k).
ROD = """
k = 1
[Variables/T]
[]
[Kernels]
  [conduction]
    type = MatDiffusion
    variable = T
    diffusivity = ${k}
  []
  [./heating] # the old spelling of a block
    type = BodyForce
    variable = T
  [../]
[]
[BCs/ends]
  type = DirichletBC
  variable = T
  boundary = 'left right'
  value = 0
[]
[Postprocessors]
  [peak]
    type = NodalExtremeValue
    variable = T
  []
[]
[Executioner]
  type = Steady
  solve_type = NEWTON
  nl_abs_tol = 1e-13
[]
"""
GRID = """
[Mesh/grid]
  type = GeneratedMeshGenerator
  dim = 1
  nx = 8
[]
"""
NO_CONVERGENCE = {"Executioner/nl_max_its": 0}
LINE = {
    "type": "LineValueSampler",
    "variable": "T",
    "start_point": [0.25, 0, 0],
    "end_point": [1, 0, 0],
    "num_points": 4,
    "sort_by": "x",
}


def solve(here, parameters=(), **keys):
    keys = {"moose": "rod.i", **keys}
    if "outputs" not in keys:
        keys.setdefault("output", {"postprocessor": "peak"})
    return simulate(here, {"k": 3}, parameters={"k": "{{k}}", **dict(parameters)}, **keys)


def solve_for(here, parameters, outputs, **keys):
    outputs = {f"output{i}": {**output, "fails_above": 1} for i, output in enumerate(outputs)}
    return solve(here, parameters, outputs=outputs, **keys)


def warnings(here, parameters, output):
    model = mfhpc.Model(directory=here, moose="rod.i", parameters=parameters, output=output)
    return "\n".join(model.simulator({}).warnings(Run(np.empty(0))))
