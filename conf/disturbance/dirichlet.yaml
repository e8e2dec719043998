# At every step, w is Dirichlet.
_target_: popctrl.DirichletDisturbance
gamma: 0.2
concentration: 0.3
