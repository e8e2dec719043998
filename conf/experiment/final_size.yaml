# @package _global_
# Gallery: when to spend a budget of lockdown, so that the fewest are ever infected.
# The problem is Britton and Leskela's, with the parameters of epirecipes/sir-julia.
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
  terminal: 1 - S
limits:
  budget: 10
horizon: 100
baselines: [idle]
comparators: [constant, open_loop]
