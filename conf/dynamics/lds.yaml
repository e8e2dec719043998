# The standard linear system on R^n.
defaults:
  - _self_
  - override /disturbance@_global_.disturbance: sinusoid
  - override /policy@_global_.policy: gpc
  - override /optimizer@_global_.optimizer: gradient_descent

_target_: popctrl.LDS
A: [[0.9, 0.2], [0.0, 0.9]]
B: [[1.0, 0.0], [0.0, 1.0]]
names: null
