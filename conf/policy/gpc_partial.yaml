# GPC-Simplex on a simplex LDS that it sees only through observation.levels.
_target_: popctrl.GPCPartial
memory: 5
optimizer: {_target_: popctrl.AdaptiveMirrorDescent, _partial_: true, lr: 1.0}  # or an optimizer's name
