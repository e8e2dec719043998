# The simplex LDS of the paper's second lower bound: it does not mix, and its control is weak.
_target_: popctrl.LowerBoundSimplex
beta: 20.0  # the control's strength is at most `beta / horizon`
