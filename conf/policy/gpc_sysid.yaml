# GPC-Simplex on a simplex LDS whose A and B it estimates as it plays.
_target_: popctrl.GPCSysId
memory: 5
exploration: 1.5  # a random corner has this weight, times t^(-1/4)
optimizer: {_target_: popctrl.AdaptiveMirrorDescent, _partial_: true, lr: 1.0}  # or an optimizer's name
