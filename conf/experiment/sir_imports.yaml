# @package _global_
# SIR with infections imported at random steps.
defaults:
  - override /dynamics: sir
  - override /cost: presets/mild_infection
  - override /disturbance: bernoulli

baselines: [full_prevention, no_prevention, planner]
