# A quarter of a square bar, 20 mm wide, that is heated from within and cooled on its faces.
# T is the rise above the coolant. It uses only objects that every MOOSE application has.

conductivity = 15 # W/(m K)
source = 1e7 # W/m^3
transfer = 2000 # W/(m^2 K)
cells = 16

[Mesh]
  [grid]
    type = GeneratedMeshGenerator
    dim = 2
    nx = ${cells}
    ny = ${cells}
    xmax = 0.01
    ymax = 0.01
  []
[]

[Variables]
  [T]
  []
[]

[Kernels]
  [conduction]
    type = MatDiffusion
    variable = T
    diffusivity = ${conductivity}
  []
  [heating]
    type = BodyForce
    variable = T
    value = ${source}
  []
[]

[BCs]
  [cooling]
    type = ADRobinBC
    variable = T
    boundary = 'right top'
    coefficient = ${transfer}
  []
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
  petsc_options_iname = '-pc_type'
  petsc_options_value = 'lu'
[]
