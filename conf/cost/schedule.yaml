# Several costs in turn.
_target_: popctrl.CostSchedule
costs:
  - {_target_: popctrl.TrackingCost, control_weight: 0.0}
  - {_target_: popctrl.TrackingCost, control_weight: 1.0}
starts: null  # null: equal shares of the run
