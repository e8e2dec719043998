# One shock, drawn from a list.
_target_: popctrl.ImpulseDisturbance
gamma: 0.5
choices: null  # null: the corners
step: null  # null: half-way
