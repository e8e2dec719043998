horizon: 12
seed: 0
replicates: 2
population: 5000
initial_state: null
baselines: [idle]
comparators: [constant, open_loop]
model: null
inputs: {beta: beta * (1 + 0.3 * cos(2 * pi * time / 365)), nu: nu * (time >= 100)}
hindsight: {starts: 3, memory: 5, tau: null}
limits:
  lower: null
  upper: null
  budget: null
  effort: null
  ceiling: {I: 0.03}
  hold: 3
  final:
    I: [0, 0.025]
  risk: 0.1
data: {path: null, columns: null, population: null, controls: null, time: null, start: null, end: null,
  day_first: null, decimal: null, sheet: null, growing: false}
figures: false
moving_average: 1
tensorboard: false
checkpoint_seconds: 10
threads: 1
optimizer: {_target_: popctrl.MirrorDescent, lr: null, start: null, floor: 0.0}
policy:
  _target_: popctrl.Planner
  lookahead: null
  iterations: 8
  forgetting: 0.0
  nominal_cost: {_target_: popctrl.FormulaCost, running: 100 * I^2 + lockdown^2, terminal: 10*I, peak: I,
    discount: 1.0, parameters: null}
cost: {_target_: popctrl.FormulaCost, running: 100 * I^2 + lockdown^2, terminal: 10*I, peak: I, discount: 1.0,
  parameters: null}
disturbance: {_target_: popctrl.NoDisturbance}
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
  unknown: {beta: 0.2}
  drift: null
  start: null
  drift_size: null
  noise: null
  shocks: null
  outliers: 0.02
  members: 50
dynamics:
  _target_: popctrl.Equations
  states: {S: 0.99, I: 0.01, R: 0}
  controls:
    lockdown: [0, 1]
  derivatives: {S: -beta * (1 - lockdown) * S * I - nu * S, I: beta * (1 - lockdown) * S * I - theta *
      I, R: theta * I + nu * S}
  parameters: {beta: 0.25, theta: 0.1, nu: 0.02}
  dt: 1
  substeps: 1
  method: euler
  on_simplex: true
  definitions: null
  inflows: null
policy_name: mpc
baseline_configs:
  idle: {_target_: popctrl.ConstantPolicy, control: idle}
