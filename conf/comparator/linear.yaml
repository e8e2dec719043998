# Linear feedback, u = K x.
_target_: popctrl.BestLinear
