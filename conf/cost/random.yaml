# One of several costs, drawn afresh at each step.
_target_: popctrl.RandomCost
_recursive_: false  # it builds the costs within it, as they need the dynamics
costs:  # the costs to draw from
  - {_target_: popctrl.TrackingCost, control_weight: 0.0}
  - {_target_: popctrl.TrackingCost, control_weight: 1.0}
probabilities: null  # the chance of each cost; null: equal chances
