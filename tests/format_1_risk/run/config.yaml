horizon: 2
seed: 0
replicates: 10
initial_state: null
baselines: []
comparators: [constant]
model: null
noise: {z: z*uniform}
hindsight: {starts: 3, memory: 5, tau: null}
limits:
  lower: null
  upper: null
  budget: null
  effort: null
  ceiling: null
  risk: 0.5
  floor: {x: 0.4}
data: {path: null, columns: null, population: null, controls: null, time: null, start: null, end: null,
  day_first: null, decimal: null, sheet: null, growing: false}
figures: false
moving_average: 1
tensorboard: false
checkpoint_seconds: 10
threads: 1
optimizer: {_target_: popctrl.MirrorDescent, lr: null, start: null, floor: 0.0}
policy: {_target_: popctrl.ConstantPolicy, control: idle}
cost: {_target_: popctrl.FormulaCost, running: u, terminal: null, peak: null, discount: 1.0, parameters: null}
disturbance: {_target_: popctrl.NoDisturbance}
dynamics:
  _target_: popctrl.Equations
  states: {x: 1}
  controls:
    u: [0, 1]
  derivatives: null
  parameters: {z: 1}
  dt: 1
  substeps: 1
  method: euler
  on_simplex: false
  definitions: null
  inflows: null
  next: {x: z+u}
policy_name: idle
baseline_configs: {}
