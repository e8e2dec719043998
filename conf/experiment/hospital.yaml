# @package _global_
# Hospital flows, with the settings that the paper states.
defaults:
  - override /dynamics: presets/hospital
  - override /cost: hospital

horizon: 100
initial_state: [0.9, 0.01, 0.09]
baselines: [no_prevention, planner]
comparators: [constant, linear, open_loop]
reference_curve: ketcheson
