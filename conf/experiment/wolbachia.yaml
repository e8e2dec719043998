# @package _global_
# Gallery: release mosquitoes that carry Wolbachia, until their share passes the threshold beyond which it spreads.
# The model is after Caspari and Watson (1959).
defaults:
  - override /dynamics: equations
  - override /cost: formula
  - override /policy: mpc

dynamics:
  states: {carriers: 0}
  controls: {release: [0, 0.15]}
  on_simplex: false
  definitions: {p: (carriers + release) / (1 + release)}
  next:
    carriers: 0.75 * p / (1 - 0.25 * p - 0.9 * p * (1 - p))
cost:
  running: release
  terminal: 2 * (1 - carriers)
horizon: 30
baselines: [idle]
comparators: [constant, open_loop]
