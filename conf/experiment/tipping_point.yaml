# @package _global_
# Noise: the stock of `fishery`, which collapses if too little of it is left, with a growth that varies.
# The numbers are made up.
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
    stock: z * left^4 / (left^4 + 0.0625)
noise:
  z: z * exp(0.2 * normal)
cost:
  running: -harvest * stock
  discount: 0.95
horizon: 40
replicates: 20
baselines: [idle]
comparators: [constant]
