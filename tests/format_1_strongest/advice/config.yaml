horizon: 7
seed: 0
replicates: 1
initial_state: null
baselines: null
comparators: [constant, linear]
model: null
hindsight: {starts: 3, memory: 5, tau: null}
limits: {lower: null, upper: null, budget: null, effort: null, ceiling: null, hold: 7}
data:
  path: examples/reports.csv
  columns: null
  population: 200000
  controls: {prevention: stringency / 100}
  time: null
  start: null
  end: 2025-W10
  day_first: null
  decimal: null
  sheet: null
  growing: false
  new: {I: cases}
  where: {district: North}
  step: 1d
  join:
  - {path: examples/measures.csv}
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
  nominal_cost: {_target_: popctrl.FormulaCost, running: prevention^2 + 100 * I, terminal: null, peak: null,
    discount: 1.0, parameters: null}
cost: {_target_: popctrl.FormulaCost, running: prevention^2 + 100 * I, terminal: null, peak: null, discount: 1.0,
  parameters: null}
disturbance: {_target_: popctrl.NoDisturbance}
observation: {reporting: 0.3}
dynamics: {_target_: popctrl.SIR, beta: 0.25, theta: 0.1, xi: 0.005, substeps: 1}
policy_name: mpc
baseline_configs:
  full_prevention:
    _target_: popctrl.ConstantPolicy
    control: {prevention: 1.0}
  no_prevention: {_target_: popctrl.ConstantPolicy, control: idle}
  uniform: {_target_: popctrl.ConstantPolicy, control: uniform}
  idle: {_target_: popctrl.ConstantPolicy, control: idle}
  lqr: {_target_: popctrl.LQR, Q: null, R: null}
