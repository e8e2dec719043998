# Shocks from a table, with a column gamma and one for each state.
_target_: popctrl.FileDisturbance
path: ???  # the table, whose row t holds the shock of step t
