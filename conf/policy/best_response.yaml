# The best single step against the previous cost.
_target_: popctrl.BestResponse
