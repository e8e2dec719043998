horizon: 12
seed: 0
replicates: 2
initial_state: null
baselines: []
comparators: []
model: null
noise: {z: z * exp(0.3 * normal)}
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
  _target_: popctrl.Rule
  controls: {harvest: 'max(0, 1 - e / stock)'}
  parameters: null
  tune:
    e: [0.1, 1]
  draws: 32
cost: {_target_: popctrl.FormulaCost, running: -harvest * stock, terminal: null, peak: null, discount: 0.95,
  parameters: null}
disturbance: {_target_: popctrl.NoDisturbance}
dynamics:
  _target_: popctrl.Equations
  states: {stock: 1}
  controls:
    harvest: [0, 1]
  derivatives: null
  parameters: {z: 1}
  dt: 1
  substeps: 1
  method: euler
  on_simplex: false
  definitions: {left: (1 - harvest) * stock}
  inflows: null
  next: {stock: z * 2 * left / (1 + left)}
policy_name: escapement
baseline_configs: {}
