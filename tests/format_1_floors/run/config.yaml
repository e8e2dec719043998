horizon: 4
seed: 0
replicates: 2
initial_state: null
baselines: []
comparators: [constant]
model: null
hindsight: {starts: 3, memory: 5, tau: null}
limits:
  lower: null
  upper: null
  budget: null
  effort: null
  ceiling: null
  floor: {x: 0.3}
data: {path: null, columns: null, population: null, controls: null, time: null, start: null, end: null,
  day_first: null, decimal: null, sheet: null, growing: false}
figures: false
moving_average: 1
tensorboard: false
checkpoint_seconds: 10
threads: 1
optimizer: {_target_: popctrl.MirrorDescent, lr: null, start: null, floor: 0.0}
policy: {_target_: popctrl.ConstantPolicy, control: idle}
cost: {_target_: popctrl.FormulaCost, running: -x, terminal: null, peak: null, discount: 1.0, parameters: null}
disturbance: {_target_: popctrl.NoDisturbance}
dynamics:
  _target_: popctrl.Equations
  states: {x: 1}
  controls:
    u: [0, null]
  derivatives: null
  parameters: null
  dt: 1
  substeps: 1
  method: euler
  on_simplex: false
  definitions: null
  inflows: null
  next: {x: x/2+u}
policy_name: idle
baseline_configs: {}
