# @package _global_
# A mixing simplex LDS under Dirichlet shocks: the setting of the paper's theorem.
defaults:
  - override /dynamics: simplex_lds
  - override /cost: presets/lds_target
  - override /disturbance: dirichlet

initial_state: [0.1, 0.2, 0.7]
baselines: [uniform, planner]
