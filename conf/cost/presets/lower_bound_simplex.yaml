# Nothing for half of the run, then |x(2) - 1/2|.
defaults:
  - /cost/schedule@_here_
  - _self_

costs:
  - {_target_: popctrl.WeightedCost}
  - {_target_: popctrl.WeightedCost, absolute: {s2: 1.0}, target: {s2: 0.5}}
