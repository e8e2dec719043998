# GPC-Simplex that learns from the costs it pays alone, as under feedback=bandit.
_target_: popctrl.GPCBandit
block: 10  # the steps for which each random corner is held
exploration: null  # the weight of that corner; null: 1.5 T^(-1/4)
optimizer: {_target_: popctrl.AdaptiveMirrorDescent, _partial_: true, lr: 2.0}  # or an optimizer's name
