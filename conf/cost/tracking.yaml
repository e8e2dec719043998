# The squared distance from a target, plus the squared control.
_target_: popctrl.TrackingCost
target: null  # the state to stay near; null: equal shares, or the origin of R^n
control_weight: 0.1  # the weight of the squared control
