# Classic GPC on R^n: a stabilising gain plus a learnt disturbance-action term.
_target_: popctrl.GPC
memory: 5  # the number of past shocks that the control responds to, H
K: null  # the stabilising gain; null: that of LQR
window: null  # the number of past steps that its loss replays; null: all of them
rollout: auto  # `native` replays in compiled code, `loop` in plain torch, and `auto` chooses
# scheduler: {_target_: torch.optim.lr_scheduler.StepLR, _partial_: true, step_size: 50}  # a schedule of step sizes
