horizon: 12
seed: 0
replicates: 1
initial_state: null
baselines: []
comparators: []
model: null
hindsight: {starts: 3, memory: 2, tau: null}
limits: {lower: null, upper: null, budget: null, effort: null, ceiling: null}
data: {path: null, columns: null, population: null, controls: null, time: null, start: null, end: null,
  day_first: null, decimal: null, sheet: null, growing: false}
figures: false
moving_average: 1
tensorboard: false
checkpoint_seconds: 0
threads: 1
optimizer: {_target_: popctrl.ProjectedGradientDescent, lr: null, radius: 10.0}
policy: {_target_: popctrl.GPC, memory: 2, K: null, window: null, rollout: auto}
cost: {_target_: popctrl.TrackingCost, target: null, control_weight: 0.1}
disturbance: {_target_: popctrl.SinusoidDisturbance, amplitude: 1.0, period: 50.0, noise: 0.0}
dynamics:
  _target_: popctrl.LDS
  A:
  - [0.9, 0.2]
  - [0.0, 0.9]
  B:
  - [1.0, 0.0]
  - [0.0, 1.0]
  names: null
policy_name: gpc
baseline_configs: {}
