# GPC-Simplex that learns from the costs it pays alone, as under feedback=bandit.
_target_: popctrl.GPCBandit
block: 10  # the number of steps for which each random corner of the control set is held
exploration: null  # the weight of that corner; null: `1.5 T^(-1/4)`
optimizer: {_target_: popctrl.AdaptiveMirrorDescent, _partial_: true, lr: 2.0}  # its own optimizer, as a config or an option's name
