# Lazy mirror descent with the entropy.
_target_: popctrl.MirrorDescent
lr: null  # null: the paper's step size
start: null
floor: 0.0
