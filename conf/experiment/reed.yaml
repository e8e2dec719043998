# @package _global_
# Noise: harvest a stock whose growth varies from year to year.
# The model is after Reed (1979), who showed that it is best to leave a constant escapement. The numbers are made up.
defaults:
  - override /dynamics: equations
  - override /cost: formula
  - override /policy: mpc

dynamics:
  states: {stock: 1}
  controls: {harvest: [0, 1]}
  on_simplex: false
  parameters: {z: 1}
  definitions: {left: (1 - harvest) * stock}
  next:
    stock: z * 2 * left / (1 + left)
noise:
  z: z * exp(0.3 * normal)
cost:
  running: -harvest * stock
  discount: 0.95
horizon: 40
replicates: 20
baselines: [idle]
comparators: [constant]
