# The infection cost of the paper's noisy experiments.
defaults:
  - /cost/infection@_here_
  - _self_

c3: 5.0
