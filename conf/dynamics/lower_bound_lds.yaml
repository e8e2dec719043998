# The marginally stable scalar system of the paper's first lower bound.
defaults:
  - _self_
  - optional /suggested_policy@_here_: gpc
  - optional /suggested_optimizer@_here_: gradient_descent

_target_: popctrl.LowerBoundLDS
beta: 10.0  # the control moves the state by `beta / horizon` times its value
