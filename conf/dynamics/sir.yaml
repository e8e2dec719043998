# Susceptible, infected, removed, with waning immunity; the control cuts contact.
defaults:
  - _self_
  - optional /suggested_cost@_here_: infection

_target_: popctrl.SIR
beta: 0.5  # the rate of transmission in a step
theta: 0.03  # the rate of recovery in a step
xi: 0.005  # the rate at which immunity is lost in a step
substeps: 1  # the number of equal parts that a step is split into, which a fast disease needs
