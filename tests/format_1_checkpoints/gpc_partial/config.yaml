horizon: 12
seed: 0
replicates: 2
initial_state: [0.1, 0.2, 0.7]
baselines: []
comparators: []
model: null
observables: {y: s2 + s3}
hindsight: {starts: 3, memory: 2, tau: null}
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
  _target_: popctrl.GPCPartial
  memory: 2
  optimizer: {_target_: popctrl.AdaptiveMirrorDescent, _partial_: true, lr: 1.0}
cost: {_target_: popctrl.FormulaCost, running: (s1 - 0.45)^2 + (y - 0.55)^2 + 0.1 * (u1^2 + u2^2 + u3^2),
  terminal: null, peak: null, discount: 1.0, parameters: null}
disturbance: {_target_: popctrl.DirichletDisturbance, gamma: 0.2, concentration: 0.3}
observation:
  _target_: popctrl.Reports
  reporting: 1
  delay: 0
  dispersion: 0
  new: null
  levels: [s1, y]
  error: 0
  gamma: true
dynamics:
  _target_: popctrl.SimplexLDS
  A:
  - [0.8, 0.1, 0.05]
  - [0.15, 0.7, 0.15]
  - [0.05, 0.2, 0.8]
  B:
  - [0.9, 0.05, 0.1]
  - [0.05, 0.9, 0.1]
  - [0.05, 0.05, 0.8]
  min_strength: 0.3
  max_strength: 0.3
  size: 3
  seed: 0
  names: null
policy_name: gpc_partial
baseline_configs: {}
