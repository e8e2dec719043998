# @package _global_
# Hospital flows, with a step size, start and floor that were tuned on this very problem by a sweep.
defaults:
  - override /dynamics: presets/hospital
  - override /cost: hospital
  - override /optimizer: presets/hospital_tuned

horizon: 100
initial_state: [0.9, 0.01, 0.09]
baselines: [no_prevention, planner]
comparators: [constant, linear, open_loop]
reference_curve: ketcheson
