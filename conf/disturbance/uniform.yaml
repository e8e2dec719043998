# At every step, w has uniform random entries, divided by their sum.
_target_: popctrl.UniformDisturbance
gamma: 0.01  # the share of the population that each shock replaces
