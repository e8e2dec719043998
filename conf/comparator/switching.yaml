# A control that is constant between a few switches.
_target_: popctrl.BestSwitching
switches: 3  # the most times that the control may change
