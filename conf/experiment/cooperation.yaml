# @package _global_
# Gallery: the cheapest rewards that bring nearly everyone to cooperate by a deadline.
# The numbers are made up.
defaults:
  - override /dynamics: equations
  - override /cost: formula
  - override /policy: mpc

dynamics:
  states: {cooperators: 0.5, defectors: 0.5}
  controls: {reward: [0, 4]}
  definitions:
    converts: cooperators * defectors * (reward - 1)
  derivatives: {cooperators: converts, defectors: -converts}
  dt: 0.05
cost:
  running: dt * (cooperators * reward)^2 / 2
limits:
  final: {cooperators: [0.99, 1]}
horizon: 92
baselines: [idle]
comparators: [constant, open_loop]
