# @package _global_
# Noise: the releases of `wolbachia` in a cage of 100 mosquitoes, where each generation is a binomial draw.
# The model is after Caspari and Watson (1959).
defaults:
  - override /dynamics: equations
  - override /cost: formula
  - override /policy: mpc

dynamics:
  states: {carriers: 0, wild: 1}
  controls: {release: [0, 0.15]}
  definitions:
    p: (carriers + release) / (1 + release)
    born: 0.75 * p / (1 - 0.25 * p - 0.9 * p * (1 - p))
  next:
    carriers: born
    wild: 1 - born
population: 100
cost:
  running: release
  terminal: 2 * (1 - carriers)
horizon: 30
replicates: 20
baselines: [idle]
comparators: [constant]
