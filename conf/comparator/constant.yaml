# The same control at every step.
_target_: popctrl.BestConstant
