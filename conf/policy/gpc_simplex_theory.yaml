# GPC-Simplex with the memory, least strength and step size of the paper's theorem.
_target_: popctrl.GPCSimplexTheory
tau: 5
lipschitz: 2.0
c: 1.0
window: null  # null: replay from the first step
rollout: auto  # or loop, or native
# scheduler: {_target_: torch.optim.lr_scheduler.StepLR, _partial_: true, step_size: 50}
