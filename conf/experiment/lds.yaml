# @package _global_
# Classic GPC against LQR under a sinusoid.
defaults:
  - override /dynamics: lds
  - override /cost: presets/lds_quadratic

baselines: [lqr, planner]
