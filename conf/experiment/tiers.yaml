# @package _global_
# Gallery: choose one of three tiers for each week, and keep the infected under a ceiling.
# The numbers are made up.
defaults:
  - override /dynamics: equations
  - override /cost: formula
  - override /policy: mpc

dynamics:
  states: {S: 0.998, I: 0.002, R: 0}
  controls: [closures, masks, open]  # the last control of a simplex stands for no intervention
  parameters: {beta: 0.3, theta: 0.1}
  definitions: {infections: beta * (open + 0.7 * masks + 0.4 * closures) * S * I}
  derivatives:
    S: -infections
    I: infections - theta * I
    R: theta * I
cost:
  running: masks + 3 * closures
limits:
  one_of: true
  hold: 7
  ceiling: {I: 0.1}
  margin: 0
horizon: 154
baselines: []
comparators: [constant, open_loop]
