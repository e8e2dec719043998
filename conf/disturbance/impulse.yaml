# One shock, drawn from a list.
_target_: popctrl.ImpulseDisturbance
gamma: 0.5  # the share of the population that the shock replaces
choices: null  # the values of w that one is drawn from; null: the corners of the simplex
step: null  # the step of the shock; null: half-way
