# Susceptible, infected, removed, with waning immunity; the control cuts contact.
defaults:
  - _self_
  - optional /suggested_cost@_here_: infection

_target_: popctrl.SIR
beta: 0.5
theta: 0.03
xi: 0.005
substeps: 1
