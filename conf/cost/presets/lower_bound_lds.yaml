# Nothing for half of the run, then |x| + |u|.
defaults:
  - /cost/schedule@_here_
  - _self_

costs:
  - {_target_: popctrl.WeightedCost}
  - {_target_: popctrl.WeightedCost, absolute: {s1: 1.0, u1: 1.0}}
