horizon: 16
seed: 0
replicates: 2
population: 5000
initial_state: null
baselines: [no_prevention]
comparators: []
model: null
hindsight: {starts: 3, memory: 5, tau: null}
limits: {lower: null, upper: null, budget: null, effort: null, ceiling: null, hold: 2}
data: {path: null, columns: null, population: null, controls: null, time: null, start: null, end: null,
  day_first: null, decimal: null, sheet: null, growing: false}
figures: false
moving_average: 1
tensorboard: false
checkpoint_seconds: 10
threads: 1
optimizer: {_target_: popctrl.MirrorDescent, lr: null, start: null, floor: 0.0}
policy: {_target_: popctrl.Guarded, policies: null}
cost: {_target_: popctrl.InfectionCost, c2: 1.0, c3: 10.0, susceptible: S, infected: I, control: prevention}
disturbance: {_target_: popctrl.UniformDisturbance, gamma: 0.01}
observation:
  _target_: popctrl.Reports
  reporting: 0.5
  delay: 2
  dispersion: 0
  new: [I]
  levels: null
  error: 0
estimator:
  _target_: popctrl.KalmanFilter
  unknown: {beta: 0.3}
  drift: [beta]
  start: null
  drift_size: null
  noise: null
  shocks: null
  outliers: 0.02
  members: 50
dynamics: {_target_: popctrl.SIR, beta: 0.5, theta: 0.03, xi: 0.005, substeps: 1}
policy_name: guarded
baseline_configs:
  no_prevention: {_target_: popctrl.ConstantPolicy, control: idle}
