# u = K x.
_target_: popctrl.LinearPolicy
K: null  # null: every column is the uniform control
