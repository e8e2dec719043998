# GPC-Simplex on a simplex LDS whose A and B it estimates as it plays.
_target_: popctrl.GPCSysId
memory: 5  # the number of past shocks that the control responds to, H
exploration: 1.5  # at step t, a random corner of the control set has this weight, times `t^(-1/4)`
optimizer: {_target_: popctrl.AdaptiveMirrorDescent, _partial_: true, lr: 1.0}  # its own optimizer, as a config or an option's name
