horizon: 4
seed: 0
replicates: 1
initial_state: null
baselines: null
comparators: [constant, linear]
model: null
alternatives:
  late:
  - {from: '2031-03-09', control: 0.9}
forecasts: {ahead: 1, period: 2}
hindsight: {starts: 3, memory: 5, tau: null}
limits:
  lower: null
  upper: null
  budget: null
  effort: null
  ceiling: {I: 300people}
  risk: 0.1
data:
  path: cases.csv
  columns: null
  population: 20000
  controls: {prevention: masks}
  time: null
  start: null
  end: null
  day_first: null
  decimal: null
  sheet: null
  growing: false
  new: {I: cases}
  where: {location: '06'}
figures: false
moving_average: 1
tensorboard: true
checkpoint_seconds: 10
threads: 1
optimizer: {_target_: popctrl.MirrorDescent, lr: null, start: null, floor: 0.0}
policy:
  _target_: popctrl.ConstantPolicy
  control: {prevention: 1.0}
cost: {_target_: popctrl.InfectionCost, c2: 1.0, c3: 10.0, susceptible: S, infected: I, control: prevention}
disturbance: {_target_: popctrl.NoDisturbance}
estimator: {_target_: popctrl.KalmanFilter, unknown: null, drift: null, start: null, drift_size: null,
  noise: null, shocks: null, outliers: 0.02, members: 50}
dynamics: {_target_: popctrl.SIR, beta: 0.5, theta: 0.3, xi: 0.005, substeps: 1}
policy_name: full_prevention
baseline_configs:
  full_prevention:
    _target_: popctrl.ConstantPolicy
    control: {prevention: 1.0}
  no_prevention: {_target_: popctrl.ConstantPolicy, control: idle}
  uniform: {_target_: popctrl.ConstantPolicy, control: uniform}
  idle: {_target_: popctrl.ConstantPolicy, control: idle}
  lqr: {_target_: popctrl.LQR, Q: null, R: null}
