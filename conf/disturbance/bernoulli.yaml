# Now and then, a share gamma of the population is replaced by w.
_target_: popctrl.BernoulliDisturbance
gamma: 0.01  # the share of the population that a shock replaces
probability: 0.2  # the chance of a shock at each step
w: null  # the distribution of the newcomers; null: all are in the second state
