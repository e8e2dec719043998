# @package _global_
# Keep an epidemic under a ceiling, from late and partial reports and a wrong guess of beta.
defaults:
  - override /dynamics: presets/hospital
  - override /cost: formula
  - override /observation: reports
  - override /policy: mpc

horizon: 150
population: 100000
initial_state: [0.998, 0.002, 0]
cost: {running: prevention}
observation: {new: [I], reporting: 0.5, delay: 7}
model: {beta: 0.22}
estimator:
  unknown: {beta: 0.3, I: 0.7}
limits:
  upper: {prevention: 0.8}
  ceiling: {I: 0.1}
  risk: 0.05
baselines: [no_prevention]
comparators: []
