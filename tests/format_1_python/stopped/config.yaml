horizon: 10
seed: 0
replicates: 1
initial_state: [0.9, 0.1, 0.0]
baselines: []
comparators: []
hindsight: {starts: 3, memory: 5, tau: null}
limits:
  _target_: popctrl.Limits
  on_simplex: true
  lower: {}
  upper: {}
  control_set:
    _target_: popctrl.ControlSet
    size: 2
    max_strength: 1.0
    min_strength: 1.0
    lower: [0.0, 0.0]
    upper: [1.0, 1.0]
  budget: null
  effort: [1.0, 0.0]
  hold: 1
  change: {}
  greatest_change: [.inf, .inf]
  margin: 0.01
  ceiling: {}
  risk: null
  final: {}
policy:
  _target_: popctrl.Estimated
  policy:
    _target_: popctrl.GPCSimplex
    scheduler_factory: null
    memory: 2
    window: null
    rollout: auto
    optimizer_factory: {_target_: popctrl.MirrorDescent}
    min_strength: 1.0
    step_size: 0.3224470143821955
    dynamics: the same as dynamics
  estimator:
    _target_: popctrl.KalmanFilter
    observation:
      _target_: popctrl.Reports
      reporting: 0.5
      delay: 1.5
      dispersion: 0.0
      new: [I]
      levels: null
      error: 0.0
    population: 5000.0
    doubts:
      _target_: popctrl.Doubts
      parameters: {beta: 0.3}
      starts: {I: 0.5}
      drifting: [beta]
    start: null
    drift_size: null
    noise: 0.05
    shocks: 0
    outliers: 0.02
    members: 50
    dynamics: the same as dynamics
cost:
  _target_: popctrl.FormulaCost
  formula: {_target_: popctrl.Formula, text: 10 * I^2 + prevention^2}
  discount: 1.0
  after: false
  constants: {}
  parameters_read: []
  width: 0
  terminal: null
  peak: null
draws:
  gamma:
  - [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
  inflow:
  - - [0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0]
  cost_weights:
  - - [1.0]
    - [1.0]
    - [1.0]
    - [1.0]
    - [1.0]
    - [1.0]
    - [1.0]
    - [1.0]
    - [1.0]
    - [1.0]
dynamics:
  _target_: popctrl.SIR
  substeps: 1
  beta: 0.4
  theta: 0.03
  xi: 0.005
  parameter_ranges:
    beta: [0.0, 1.0]
    theta: [0.0, 1.0]
    xi: [0.0, 1.0]
  control_set:
    _target_: popctrl.ControlSet
    size: 2
    max_strength: 1.0
    min_strength: 1.0
    lower: [0.0, 0.0]
    upper: [1.0, 1.0]
population: 5000
observation:
  _target_: popctrl.Reports
  reporting: 0.5
  delay: 1.5
  dispersion: 0.0
  new: [I]
  levels: null
  error: 0.0
policy_name: steered
baseline_configs: {}
