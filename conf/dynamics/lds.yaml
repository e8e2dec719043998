# The standard linear system on R^n.
defaults:
  - _self_
  - optional /suggested_disturbance@_here_: sinusoid
  - optional /suggested_policy@_here_: gpc
  - optional /suggested_optimizer@_here_: gradient_descent

_target_: popctrl.LDS
A: [[0.9, 0.2], [0.0, 0.9]]  # the matrix that multiplies the state
B: [[1.0, 0.0], [0.0, 1.0]]  # the matrix that multiplies the control
names: null  # the names of the states
