# Steady flow in the unit square, all four of whose walls slide, on Taylor-Hood elements.
# Top and bottom slide toward +x, left and right toward +y. Needs the navier_stokes module.

top = 0.75
bottom = 0.75
left = 0.75
right = 0.75
density = 1
viscosity = 0.025

[Mesh]
  [square]
    type = GeneratedMeshGenerator
    dim = 2
    nx = 32
    ny = 32
    elem_type = QUAD9
  []
  [origin]
    type = ExtraNodesetGenerator
    input = square
    new_boundary = origin
    coord = '0 0 0'
  []
[]

[Variables]
  [velocity]
    family = LAGRANGE_VEC
    order = SECOND
  []
  [pressure]
  []
[]

[Functions]
  # The corners are held at rest, so that no fluid crosses a wall beside them.
  [wall_x]
    type = ParsedFunction
    expression = 'if(abs(x - 0.5) > 0.5 - 1e-9, 0, if(y > 0.5, ${top}, ${bottom}))'
  []
  [wall_y]
    type = ParsedFunction
    expression = 'if(abs(y - 0.5) > 0.5 - 1e-9, 0, if(x > 0.5, ${right}, ${left}))'
  []
[]

[Kernels]
  [mass]
    type = INSADMass
    variable = pressure
  []
  [advection]
    type = INSADMomentumAdvection
    variable = velocity
  []
  [viscous]
    type = INSADMomentumViscous
    variable = velocity
  []
  [pressure_gradient]
    type = INSADMomentumPressure
    variable = velocity
    pressure = pressure
    integrate_p_by_parts = true
  []
[]

[BCs]
  [walls]
    type = VectorFunctionDirichletBC
    variable = velocity
    boundary = 'top bottom left right'
    function_x = wall_x
    function_y = wall_y
  []
  [pressure_level]
    type = DirichletBC
    variable = pressure
    boundary = origin
    value = 0
  []
[]

[Materials]
  [fluid]
    type = ADGenericConstantMaterial
    prop_names = 'rho mu'
    prop_values = '${density} ${viscosity}'
  []
  [flow]
    type = INSADMaterial
    velocity = velocity
    pressure = pressure
  []
[]

[AuxVariables]
  [speed]
    order = SECOND
  []
[]

[AuxKernels]
  [speed]
    type = VectorVariableMagnitudeAux
    variable = speed
    vector_variable = velocity
  []
[]

[Postprocessors]
  [centre_speed]
    type = PointValue
    variable = speed
    point = '0.5 0.5 0'
  []
[]

[Executioner]
  type = Steady
  solve_type = NEWTON
  petsc_options_iname = '-pc_type -pc_factor_shift_type'
  petsc_options_value = 'lu NONZERO'
  nl_rel_tol = 1e-10
[]
