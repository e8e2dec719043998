# @package _global_
# Gallery: the lowest peak of infections that a budget of lockdown can buy.
# After Morris, Rossine, Plotkin and Levin (2021), with a budget in the place of their window.
defaults:
  - override /dynamics: equations
  - override /cost: formula
  - override /policy: mpc

dynamics:
  states: {S: 0.999, I: 0.001, R: 0}
  controls: {lockdown: [0, 1]}
  parameters: {beta: 3/14, theta: 1/14}
  derivatives:
    S: -beta * (1 - lockdown) * S * I
    I: beta * (1 - lockdown) * S * I - theta * I
    R: theta * I
cost:
  peak: I
limits:
  budget: 15
horizon: 150
baselines: [idle]
comparators: [constant, open_loop]
