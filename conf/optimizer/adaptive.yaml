# Mirror descent that takes its step sizes from the gradients seen.
_target_: popctrl.AdaptiveMirrorDescent
lr: 1.0
start: null
floor: 0.0
