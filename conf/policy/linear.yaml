# Linear feedback, u = K x.
_target_: popctrl.LinearPolicy
K: null  # the gain matrix; null: every column is the uniform control
