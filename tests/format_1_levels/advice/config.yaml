horizon: 6
seed: 0
replicates: 1
initial_state: null
baselines: null
comparators: [constant, linear]
model: null
hindsight: {starts: 3, memory: 5, tau: null}
limits: {lower: null, upper: null, budget: null, effort: null, ceiling: null, hold: 2, one_of: true}
data:
  path: ../format_1_backtest/ill.csv
  columns: {I: I}
  population: null
  controls: {prevention: measures}
  time: null
  start: null
  end: null
  day_first: null
  decimal: null
  sheet: null
  growing: false
  unit: shares
figures: false
moving_average: 1
tensorboard: true
checkpoint_seconds: 10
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
dynamics: {_target_: popctrl.SIR, beta: 0.5, theta: 0.03, xi: 0.005, substeps: 1}
policy_name: mpc
baseline_configs:
  full_prevention:
    _target_: popctrl.ConstantPolicy
    control: {prevention: 1.0}
  no_prevention: {_target_: popctrl.ConstantPolicy, control: idle}
  uniform: {_target_: popctrl.ConstantPolicy, control: uniform}
  idle: {_target_: popctrl.ConstantPolicy, control: idle}
  lqr: {_target_: popctrl.LQR, Q: null, R: null}
