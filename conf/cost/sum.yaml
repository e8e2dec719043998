# A weighted sum of costs.
_target_: popctrl.CostSum
_recursive_: false  # it builds the costs within it, as they need the dynamics
costs:  # the costs to add up
  - {_target_: popctrl.TrackingCost, control_weight: 0.0}
  - {_target_: popctrl.TrackingCost, control_weight: 1.0}
factors: null  # the weight of each cost; null: 1 for each
