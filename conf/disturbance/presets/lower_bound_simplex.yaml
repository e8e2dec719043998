# Half-way, half of the population is replaced in one of two ways.
defaults:
  - /disturbance/impulse@_here_
  - _self_

choices: [[0.5, 0.5], [1.0, 0.0]]
