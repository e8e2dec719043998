# A weighted sum of costs.
_target_: popctrl.CostSum
costs:
  - {_target_: popctrl.TrackingCost, control_weight: 0.0}
  - {_target_: popctrl.TrackingCost, control_weight: 1.0}
factors: null
