horizon: 154
seed: 0
replicates: 1
initial_state: null
baselines: [idle]
comparators: [constant, open_loop]
model: null
inputs: {beta: beta * (1 + 0.3 * cos(2 * pi * time / 365)), nu: nu * (time >= 100)}
hindsight: {starts: 3, memory: 5, tau: null}
limits: {lower: null, upper: null, budget: null, effort: null, ceiling: null}
data:
  path: examples/reports.csv
  columns: null
  population: 200000
  controls: {lockdown: stringency/100}
  time: null
  start: null
  end: '2025-03-31'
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
tensorboard: false
checkpoint_seconds: 10
threads: 1
optimizer: {_target_: popctrl.MirrorDescent, lr: null, start: null, floor: 0.0}
policy:
  _target_: popctrl.Planner
  lookahead: null
  iterations: 8
  forgetting: 0.0
  nominal_cost: {_target_: popctrl.FormulaCost, running: 100 * I^2 + lockdown^2, terminal: null, peak: null,
    discount: 1.0, parameters: null}
cost: {_target_: popctrl.FormulaCost, running: 100 * I^2 + lockdown^2, terminal: null, peak: null, discount: 1.0,
  parameters: null}
disturbance: {_target_: popctrl.NoDisturbance}
observation: {reporting: 0.3}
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
fit:
  parameters: [beta]
  likelihood: null
  initial_state: false
  bounds: null
policy_name: mpc
baseline_configs:
  idle: {_target_: popctrl.ConstantPolicy, control: idle}
