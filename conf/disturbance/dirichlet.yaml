# At every step, w is Dirichlet.
_target_: popctrl.DirichletDisturbance
gamma: 0.2  # the share of the population that each shock replaces
concentration: 0.3  # the Dirichlet parameter; a small one puts most newcomers in one state
