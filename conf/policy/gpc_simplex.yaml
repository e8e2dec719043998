# The paper's method: a disturbance-action policy, learnt by mirror descent.
_target_: popctrl.GPCSimplex
memory: 5  # the number of past shocks that the control responds to, H
window: null  # the number of past steps that its loss replays; null: all of them
rollout: auto  # `native` replays in compiled code, `loop` in plain torch, and `auto` chooses
# scheduler: {_target_: torch.optim.lr_scheduler.StepLR, _partial_: true, step_size: 50}  # a schedule of step sizes
