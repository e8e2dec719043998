horizon: 12
seed: 0
replicates: 1
initial_state: null
baselines: []
comparators: []
model: null
hindsight: {starts: 3, memory: 5, tau: null}
limits: {lower: null, upper: null, budget: null, effort: null, ceiling: null}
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
  nominal_cost: {_target_: popctrl.FormulaCost, running: -1, terminal: null, peak: null, until: N>0.51,
    discount: 1.0, parameters: null}
cost: {_target_: popctrl.FormulaCost, running: -1, terminal: null, peak: null, until: N>0.51, discount: 1.0,
  parameters: null}
disturbance: {_target_: popctrl.NoDisturbance}
dynamics:
  _target_: popctrl.Equations
  states: {S: 0.495, R: 0.005}
  controls:
    dose: [0, 1]
  derivatives: {S: 0.027 * (1 - N) * (1 - 1.5 * dose) * S - 0.0081 * S, R: 0.027 * (1 - N) * R - 0.0081
      * R}
  parameters: null
  dt: 7
  substeps: 1
  method: rk4
  on_simplex: false
  definitions: {N: S + R}
  inflows: null
policy_name: mpc
baseline_configs: {}
