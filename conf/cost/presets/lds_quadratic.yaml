# The cost that the default LQR gain is optimal for.
defaults:
  - /cost/tracking@_here_
  - _self_

control_weight: 1.0
