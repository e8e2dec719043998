# @package _global_
# Why the guard exists: each cost charges the control that the planner has just favoured.
defaults:
  - override /dynamics: simplex_lds
  - override /cost: presets/heaviest_control
  - override /policy: presets/guarded

horizon: 400
baselines: [planner, gpc_simplex]
baseline_configs:
  planner: {_target_: popctrl.Planner, lookahead: 10}
moving_average: 15
