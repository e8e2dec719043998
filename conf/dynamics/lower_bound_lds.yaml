# The marginally stable scalar system of the paper's first lower bound.
defaults:
  - _self_
  - override /policy@_global_.policy: gpc
  - override /optimizer@_global_.optimizer: gradient_descent

_target_: popctrl.LowerBoundLDS
beta: 10.0
