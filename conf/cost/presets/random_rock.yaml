# The squared share of rock; half of the time, plus the squared third stake.
defaults:
  - /cost/random@_here_
  - _self_

costs:
  - {_target_: popctrl.WeightedCost, quadratic: {rock: 1.0}}
  - {_target_: popctrl.WeightedCost, quadratic: {rock: 1.0, scissors_rock: 1.0}}
