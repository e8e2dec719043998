# One of several costs, drawn afresh at each step.
_target_: popctrl.RandomCost
costs:
  - {_target_: popctrl.TrackingCost, control_weight: 0.0}
  - {_target_: popctrl.TrackingCost, control_weight: 1.0}
probabilities: null
