horizon: 12
seed: 0
replicates: 2
initial_state: null
baselines: []
comparators: []
model: null
feedback: bandit
hindsight: {starts: 3, memory: 5, tau: null}
limits: {lower: null, upper: null, budget: null, effort: null, ceiling: null}
data: {path: null, columns: null, population: null, controls: null, time: null, start: null, end: null,
  day_first: null, decimal: null, sheet: null, growing: false}
figures: false
moving_average: 1
tensorboard: false
checkpoint_seconds: 0
threads: 1
optimizer: {_target_: popctrl.MirrorDescent, lr: null, start: null, floor: 0.0}
policy:
  _target_: popctrl.GPCBandit
  block: 3
  exploration: null
  optimizer: {_target_: popctrl.AdaptiveMirrorDescent, _partial_: true, lr: 2.0}
cost: {_target_: popctrl.TrackingCost, target: null, control_weight: 0.1}
disturbance: {_target_: popctrl.UniformDisturbance, gamma: 0.01}
dynamics:
  _target_: popctrl.SimplexLDS
  A:
  - [0.8, 0.1, 0.05]
  - [0.15, 0.7, 0.15]
  - [0.05, 0.2, 0.8]
  B:
  - [0.9, 0.05, 0.1]
  - [0.05, 0.9, 0.1]
  - [0.05, 0.05, 0.8]
  min_strength: 0.3
  max_strength: 0.3
  size: 3
  seed: 0
  names: null
policy_name: gpc_bandit
baseline_configs: {}
