# Classic GPC on R^n: a stabilising gain plus a learnt disturbance-action term.
_target_: popctrl.GPC
memory: 5
K: null  # null: the gain of LQR
window: null  # null: replay from the first step
rollout: auto  # or loop, or native
# scheduler: {_target_: torch.optim.lr_scheduler.StepLR, _partial_: true, step_size: 50}
