# Now and then, a share gamma of the population is replaced by w.
_target_: popctrl.BernoulliDisturbance
gamma: 0.01
probability: 0.2
w: null  # null: all in the second state
