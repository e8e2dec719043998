# The controls in the table at data.path.
_target_: popctrl.ReplayPolicy
