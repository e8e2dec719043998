# GPC-Simplex that learns from the costs it pays alone, as under feedback=bandit.
_target_: popctrl.GPCBandit
block: 5  # the steps for which each random corner is held
exploration: null  # the weight of that corner; null: T^(-1/4)
