# Mirror descent that takes its step sizes from the gradients seen.
_target_: popctrl.AdaptiveMirrorDescent
lr: 1.0  # the factor on the step sizes
start: null  # the control to start from; null: the one of greatest entropy
floor: 0.0  # the least share of each control, so that it can recover
