# @package _global_
# An epidemic and its cost in formulas: a file to copy for a model of your own.
defaults:
  - override /dynamics: equations
  - override /cost: formula

dynamics:
  states: {S: 0.99, I: 0.01}  # the shares at the start
  controls: {masks: [0, 0.7]}  # the range of each control
  definitions:
    growth: 0.3 * (1 - masks) * S * I - 0.1 * I
  derivatives: {S: -growth, I: growth}
cost:
  running: 10 * I^2 + masks^2
