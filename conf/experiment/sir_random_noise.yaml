# @package _global_
# SIR with a random shock at every step.
defaults:
  - override /dynamics: sir
  - override /cost: presets/mild_infection
  - override /disturbance: uniform

baselines: [full_prevention, no_prevention, planner]
