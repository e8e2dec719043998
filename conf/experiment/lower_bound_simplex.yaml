# @package _global_
# The lower bound for a simplex LDS that does not mix, with the paper's two comparators.
defaults:
  - override /dynamics: lower_bound_simplex
  - override /cost: presets/lower_bound_simplex
  - override /disturbance: presets/lower_bound_simplex

replicates: 8
baselines: [uniform, idle, planner]
