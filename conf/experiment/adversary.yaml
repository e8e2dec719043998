# @package _global_
# Why the guard exists: each cost charges the control that the planner has just favoured.
defaults:
  - override /dynamics: simplex_lds
  - override /cost: presets/heaviest_control
  - override /policy: guarded

horizon: 400
baselines: [planner, gpc_simplex]
moving_average: 15
