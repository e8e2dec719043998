# GPC-Simplex on a simplex LDS that it sees only through observation.levels.
_target_: popctrl.GPCPartial
memory: 5  # the number of past observations that the control responds to
optimizer: {_target_: popctrl.AdaptiveMirrorDescent, _partial_: true, lr: 1.0}  # its own optimizer, as a config or an option's name
