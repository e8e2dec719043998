# Half-way, the state drops by 1 or stays.
defaults:
  - /disturbance/impulse@_here_
  - _self_

gamma: 1.0
choices: [[0.0], [-1.0]]
