# @package _global_
# Gallery: who gets each day's doses, when the young spread the disease and the old suffer from it.
# The numbers are made up.
defaults:
  - override /dynamics: null
  - override /cost: formula
  - override /policy: mpc

dynamics:
  _target_: popctrl.Compartmental
  compartments: [S, I, R]
  contacts: [[12, 6, 1], [2, 12, 1], [1, 3, 3]]
  group_sizes: [20, 60, 20]
  controls: [doses, unused]  # shares of a day's supply
  by_group: [doses]
  parameters: {beta: 0.02, theta: 0.1, supply: 0.005}
  flows:
    - {from: S, to: I, rate: beta, contact: I}
    - {from: I, to: R, rate: theta}
    - {from: S, to: R, rate: supply * doses / N}
  initial: {S: 0.999, I: 0.001}
cost:
  running: 10000 * sum(severity * I)
  parameters: {severity: [0.0001, 0.002, 0.05]}
horizon: 120
baselines: [idle]
comparators: [constant, open_loop]
