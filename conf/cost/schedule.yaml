# Several costs in turn.
_target_: popctrl.CostSchedule
_recursive_: false  # it builds the costs within it, as they need the dynamics
costs:  # the costs, in their order
  - {_target_: popctrl.TrackingCost, control_weight: 0.0}
  - {_target_: popctrl.TrackingCost, control_weight: 1.0}
starts: null  # the first step of each cost, from 1; null: equal shares of the run
