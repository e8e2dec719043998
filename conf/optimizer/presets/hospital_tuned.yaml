# Found by a sweep on the hospital problem itself.
defaults:
  - /optimizer/mirror_descent@_here_
  - _self_

lr: 0.5
start: [0.01, 0.99]
floor: 0.01
