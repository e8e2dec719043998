# The paper's method: a disturbance-action policy, learnt by mirror descent.
_target_: popctrl.GPCSimplex
memory: 5
window: null  # null: replay from the first step
rollout: auto  # or loop, or native
# scheduler: {_target_: torch.optim.lr_scheduler.StepLR, _partial_: true, step_size: 50}
