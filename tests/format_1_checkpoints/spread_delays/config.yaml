horizon: 12
seed: 0
replicates: 1
population: 5000
initial_state: null
baselines: []
comparators: []
model: null
hindsight: {starts: 3, memory: 5, tau: null}
limits: {lower: null, upper: null, budget: null, effort: null, ceiling: null, hold: 2}
data: {path: null, columns: null, population: null, controls: null, time: null, start: null, end: null,
  day_first: null, decimal: null, sheet: null, growing: false}
figures: false
moving_average: 1
tensorboard: false
checkpoint_seconds: 0
threads: 1
optimizer: {_target_: popctrl.MirrorDescent, lr: null, start: null, floor: 0.0}
policy:
  _target_: popctrl.Planner
  lookahead: null
  iterations: 8
  forgetting: 0.0
  nominal_cost: {_target_: popctrl.InfectionCost, c2: 1.0, c3: 10.0, susceptible: S, infected: I, control: prevention}
cost: {_target_: popctrl.InfectionCost, c2: 1.0, c3: 10.0, susceptible: S, infected: I, control: prevention}
disturbance: {_target_: popctrl.NoDisturbance}
observation:
  _target_: popctrl.Reports
  reporting: 0.5
  delay: [0.2, 0.5, 0.3]
  dispersion: 0
  new: [I]
  levels: null
  error: 0
estimator:
  _target_: popctrl.KalmanFilter
  unknown: {beta: 0.3, prevention: 0.3}
  drift: null
  start: null
  drift_size: null
  noise: null
  shocks: null
  outliers: 0.02
  members: 50
dynamics: {_target_: popctrl.SIR, beta: 0.5, theta: 0.03, xi: 0.005, substeps: 1}
policy_name: mpc
baseline_configs: {}
