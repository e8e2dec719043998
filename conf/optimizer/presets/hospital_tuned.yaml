# The best of a sweep of 108 settings on the hospital problem itself.
defaults:
  - /optimizer/mirror_descent@_here_
  - _self_
lr: 0.03
start: [0.1, 0.9]
floor: 0.03
