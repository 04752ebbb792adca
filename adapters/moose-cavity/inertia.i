# Merged after cavity.i, this adds the fluid's inertia:
#
#   u dw/dx + v dw/dy - nu laplacian(w) = 0
#
# No kernel of the framework multiplies two slopes like this, so each of the four is a variable.

density = 1
viscosity = 0.025

[Variables]
  [u]
  []
  [v]
  []
  [w_x]
  []
  [w_y]
  []
[]

[Functions]
  # Time is not physical here. One step goes straight to the true viscosity, at time 1. If Newton's
  # method fails, MOOSE halves the step, and so solves a more viscous flow first.
  [minus_nu]
    type = PiecewiseLinear
    x = '0 1'
    y = '2 1'
    scale_factor = ${fparse -viscosity / density}
  []
[]

[Materials]
  [minus_nu]
    type = GenericFunctionMaterial
    prop_names = minus_nu
    prop_values = minus_nu
  []
  [directions]
    type = ADGenericConstantVectorMaterial
    prop_names = 'plus_x minus_x minus_y'
    prop_values = '1 0 0  -1 0 0  0 -1 0'
  []
  # The kernels below take material properties where we need variables.
  [variables]
    type = MaterialFunctorConverter
    functors_in = 'psi w u v'
    ad_props_out = 'psi_value w_value u_value v_value'
  []
[]

[Kernels]
  # Advection of a quantity at a unit velocity is its slope in that direction.

  # u - d psi/dy = 0
  [u]
    type = Reaction
    variable = u
  []
  [u_slope]
    type = ADConservativeAdvection
    variable = u
    velocity_material = minus_y
    advected_quantity = psi_value
  []

  # v + d psi/dx = 0
  [v]
    type = Reaction
    variable = v
  []
  [v_slope]
    type = ADConservativeAdvection
    variable = v
    velocity_material = plus_x
    advected_quantity = psi_value
  []

  # w_x - dw/dx = 0
  [w_x]
    type = Reaction
    variable = w_x
  []
  [w_x_slope]
    type = ADConservativeAdvection
    variable = w_x
    velocity_material = minus_x
    advected_quantity = w_value
  []

  # w_y - dw/dy = 0
  [w_y]
    type = Reaction
    variable = w_y
  []
  [w_y_slope]
    type = ADConservativeAdvection
    variable = w_y
    velocity_material = minus_y
    advected_quantity = w_value
  []

  # -u w_x - v w_y + nu laplacian(w) = 0, since ADMatReaction subtracts its product
  [inertia_x]
    type = ADMatReaction
    variable = psi
    reaction_rate = u_value
    v = w_x
  []
  [inertia_y]
    type = ADMatReaction
    variable = psi
    reaction_rate = v_value
    v = w_y
  []
  [friction]
    diffusivity := minus_nu
  []
[]

[Preconditioning]
  # Only these pairs of variables meet in an equation. Leaving out the others saves time.
  [pairs]
    type = SMP
    off_diag_row = '   u   v   w_x w_y w   psi psi psi psi psi'
    off_diag_column = 'psi psi w   w   psi w   u   v   w_x w_y'
    trust_my_coupling = true
  []
[]

[Executioner]
  type := Transient
  end_time = 1
  dt = 1
  dtmin = 0.05
  line_search = none
  nl_max_its = 12
  residual_and_jacobian_together = true
[]
