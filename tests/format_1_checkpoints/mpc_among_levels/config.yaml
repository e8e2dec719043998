horizon: 12
seed: 0
replicates: 1
initial_state: [0.92, 0.08, 0]
baselines: []
comparators: []
model: null
hindsight: {starts: 3, memory: 5, tau: null}
limits:
  lower: null
  upper: null
  budget: null
  effort: null
  ceiling: {I: 0.1}
  hold: 2
  margin: 0
  one_of: true
  dwell: 2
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
  nominal_cost: {_target_: popctrl.FormulaCost, running: masks + 3 * closures, terminal: null, peak: null,
    discount: 1.0, parameters: null}
cost: {_target_: popctrl.FormulaCost, running: masks + 3 * closures, terminal: null, peak: null, discount: 1.0,
  parameters: null}
disturbance: {_target_: popctrl.NoDisturbance}
dynamics:
  _target_: popctrl.Equations
  states: {S: 0.998, I: 0.002, R: 0}
  controls: [open, masks, closures]
  derivatives: {S: -infections, I: infections - theta * I, R: theta * I}
  parameters: {beta: 0.3, theta: 0.1}
  dt: 1
  substeps: 1
  method: euler
  on_simplex: true
  definitions: {infections: beta * (open + 0.7 * masks + 0.4 * closures) * S * I}
  inflows: null
policy_name: mpc
baseline_configs: {}
