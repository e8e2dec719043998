# GPC-Simplex with the memory, least strength and step size of the paper's theorem.
_target_: popctrl.GPCSimplexTheory
tau: 5  # the mixing time of the linear policies that it competes with
lipschitz: 2.0  # the Lipschitz constant of the costs
c: 1.0  # the factor on the theorem's step size
window: null  # the number of past steps that its loss replays; null: all of them
rollout: auto  # `native` replays in compiled code, `loop` in plain torch, and `auto` chooses
# scheduler: {_target_: torch.optim.lr_scheduler.StepLR, _partial_: true, step_size: 50}  # a schedule of step sizes
