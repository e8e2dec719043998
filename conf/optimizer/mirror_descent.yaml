# Lazy mirror descent with the entropy.
_target_: popctrl.MirrorDescent
lr: null  # the step size; null: the paper's
start: null  # the control to start from; null: the one of greatest entropy
floor: 0.0  # the least share of each control, so that it can recover
