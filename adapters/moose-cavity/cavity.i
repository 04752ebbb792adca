# Stokes flow in the unit square, all four of whose walls slide. inertia.i makes it Navier-Stokes.
# Top and bottom slide toward +x, left and right toward +y.
#
# psi is the stream function: the velocity is (d psi/dy, -d psi/dx). w is its Laplacian, which is
# the vorticity with the opposite sign. It uses only objects of the MOOSE framework.

top = 0.75
bottom = 0.75
left = 0.75
right = 0.75
cells = 32 # an even number, so that the centre is a node

h = ${fparse 1 / cells}

[Mesh]
  [square]
    type = GeneratedMeshGenerator
    dim = 2
    nx = ${cells}
    ny = ${cells}
  []
[]

[Variables]
  [w]
  []
  [psi]
  []
[]

[Kernels]
  # w - laplacian(psi) = 0
  [w]
    type = Reaction
    variable = w
  []
  [laplacian]
    type = MatDiffusion
    variable = w
    v = psi
    diffusivity = 1
  []

  # -nu laplacian(w) = 0. Without inertia, the viscosity nu makes no difference.
  [friction]
    type = MatDiffusion
    variable = psi
    v = w
    diffusivity = 1
  []
[]

[BCs]
  [no_flow_through]
    type = DirichletBC
    variable = psi
    boundary = 'top bottom left right'
    value = 0
  []

  # A wall's speed is the outward slope of psi, which is the boundary term of the equation for w.
  [top]
    type = NeumannBC
    variable = w
    boundary = top
    value = ${top}
  []
  [bottom]
    type = NeumannBC
    variable = w
    boundary = bottom
    value = ${fparse -bottom}
  []
  [left]
    type = NeumannBC
    variable = w
    boundary = left
    value = ${left}
  []
  [right]
    type = NeumannBC
    variable = w
    boundary = right
    value = ${fparse -right}
  []
[]

[Postprocessors]
  # psi at one and two nodes from the centre, in each direction
  [east1]
    type = PointValue
    variable = psi
    point = '${fparse 0.5 + h} 0.5 0'
  []
  [east2]
    type = PointValue
    variable = psi
    point = '${fparse 0.5 + 2 * h} 0.5 0'
  []
  [west1]
    type = PointValue
    variable = psi
    point = '${fparse 0.5 - h} 0.5 0'
  []
  [west2]
    type = PointValue
    variable = psi
    point = '${fparse 0.5 - 2 * h} 0.5 0'
  []
  [north1]
    type = PointValue
    variable = psi
    point = '0.5 ${fparse 0.5 + h} 0'
  []
  [north2]
    type = PointValue
    variable = psi
    point = '0.5 ${fparse 0.5 + 2 * h} 0'
  []
  [south1]
    type = PointValue
    variable = psi
    point = '0.5 ${fparse 0.5 - h} 0'
  []
  [south2]
    type = PointValue
    variable = psi
    point = '0.5 ${fparse 0.5 - 2 * h} 0'
  []

  # Differences of fourth order, since the probability of failure is very sensitive to this speed.
  [centre_speed]
    type = ParsedPostprocessor
    pp_names = 'east1 east2 west1 west2 north1 north2 south1 south2'
    expression = 'hypot(8 * (east1 - west1) - (east2 - west2),
                        8 * (north1 - south1) - (north2 - south2)) / (12 * ${h})'
    enable_jit = false # or every run would look for a compiler
  []
[]

[Executioner]
  type = Steady
  solve_type = NEWTON
  # The rows of psi have zeros on the diagonal, and PETSc's LU does not pivot.
  petsc_options_iname = '-pc_type -pc_factor_shift_type'
  petsc_options_value = 'lu NONZERO'
  nl_rel_tol = 1e-5

  # With integration at the nodes, bilinear elements give the same equations as central differences.
  [Quadrature]
    type = TRAP
  []
[]
