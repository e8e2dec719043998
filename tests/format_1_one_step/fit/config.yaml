horizon: 200
seed: 0
replicates: 1
initial_state: null
baselines: null
comparators: [constant, linear]
model: null
hindsight: {starts: 3, memory: 5, tau: null}
limits: {lower: null, upper: null, budget: null, effort: null, ceiling: null}
data:
  path: explored.csv
  columns: null
  population: null
  controls: {u1: u1, u2: u2, u3: u3}
  time: null
  start: null
  end: null
  day_first: null
  decimal: null
  sheet: null
  growing: false
  gamma: gamma
figures: false
moving_average: 1
tensorboard: true
checkpoint_seconds: 10
threads: 1
optimizer: {_target_: popctrl.MirrorDescent, lr: null, start: null, floor: 0.0}
policy: {_target_: popctrl.GPCSimplex, memory: 5, window: null, rollout: auto}
cost: {_target_: popctrl.TrackingCost, target: null, control_weight: 0.1}
disturbance: {_target_: popctrl.NoDisturbance}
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
fit:
  parameters: [A, B]
  likelihood: least_squares
  initial_state: false
  bounds: null
  method: one_step
policy_name: gpc_simplex
baseline_configs:
  full_prevention:
    _target_: popctrl.ConstantPolicy
    control: {prevention: 1.0}
  no_prevention: {_target_: popctrl.ConstantPolicy, control: idle}
  uniform: {_target_: popctrl.ConstantPolicy, control: uniform}
  idle: {_target_: popctrl.ConstantPolicy, control: idle}
  lqr: {_target_: popctrl.LQR, Q: null, R: null}
