# @package _global_
# Gallery: harvest a stock that collapses if too little of it is left.
# The numbers are made up.
defaults:
  - override /dynamics: equations
  - override /cost: formula
  - override /policy: mpc

dynamics:
  states: {stock: 1}
  controls: {harvest: [0, 1]}
  on_simplex: false
  definitions: {left: (1 - harvest) * stock}
  next:
    stock: left^4 / (left^4 + 0.0625)
cost:
  running: -harvest * stock
  discount: 0.95
horizon: 40
baselines: [idle]
comparators: [constant, open_loop]
