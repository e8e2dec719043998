# @package _global_
# The lower bound for marginally stable systems, with the paper's two comparators.
defaults:
  - override /dynamics: lower_bound_lds
  - override /cost: presets/lower_bound_lds
  - override /disturbance: presets/lower_bound_lds

replicates: 8
baselines: [unit_gain, idle, planner]
