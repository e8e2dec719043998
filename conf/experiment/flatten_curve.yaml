# @package _global_
# Gallery: the least lockdown that keeps the infected under a ceiling.
# From epirecipes/sir-julia.
defaults:
  - override /dynamics: equations
  - override /cost: formula
  - override /policy: mpc

dynamics:
  states: {S: 0.99, I: 0.01, R: 0}
  controls: {lockdown: [0, 0.5]}
  parameters: {beta: 0.5, theta: 0.25}
  derivatives:
    S: -beta * (1 - lockdown) * S * I
    I: beta * (1 - lockdown) * S * I - theta * I
    R: theta * I
cost:
  running: lockdown
limits:
  ceiling: {I: 0.1}
  margin: 0  # nothing is random here
horizon: 100
baselines: [idle]
comparators: [constant, open_loop]
