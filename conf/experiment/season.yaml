# @package _global_
# Gallery: lockdown through a season of high transmission, until a vaccine arrives.
# The numbers are made up.
defaults:
  - override /dynamics: equations
  - override /cost: formula
  - override /policy: mpc

dynamics:
  states: {S: 0.99, I: 0.01, R: 0}
  controls: {lockdown: [0, 1]}
  parameters: {beta: 0.25, theta: 0.1, nu: 0.02}
  derivatives:
    S: -beta * (1 - lockdown) * S * I - nu * S
    I: beta * (1 - lockdown) * S * I - theta * I
    R: theta * I + nu * S
inputs:
  beta: beta * (1 + 0.3 * cos(2 * pi * time / 365))
  nu: nu * (time >= 100)
cost:
  running: 100 * I^2 + lockdown^2
horizon: 154
baselines: [idle]
comparators: [constant, open_loop]
