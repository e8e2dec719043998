horizon: 9
seed: 0
replicates: 1
initial_state: [0.9, 0.1, 0.0]
baselines: []
comparators: [constant]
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
  hold: 3
  change: {}
  greatest_change: [.inf, .inf]
  margin: 0.01
  ceiling: {}
  risk: null
  final: {}
policy:
  _target_: popctrl.Estimated
  policy:
    _target_: popctrl.Guarded
    horizon: 9
    limits: the same as limits
    dynamics: the same as dynamics
    policies:
      _target_: torch.nn.modules.container.ModuleList
      '0': {_target_: popctrl.Planner, horizon: 9, lookahead: 9, iterations: 8, forgetting: 0.0, nominal_cost: null,
        limits: the same as limits, dynamics: the same as dynamics}
      '1':
        _target_: popctrl.GPCSimplex
        scheduler_factory: null
        memory: 5
        window: null
        rollout: auto
        optimizer_factory: {_target_: popctrl.MirrorDescent}
        min_strength: 1.0
        step_size: 0.8189011724139093
        dynamics: the same as dynamics
  estimator:
    _target_: popctrl.KalmanFilter
    observation:
      _target_: popctrl.Reports
      reporting: 0.5
      delay: 2
      dispersion: 0.0
      new: [I]
      levels: null
      error: 0.0
    population: 5000.0
    doubts:
      _target_: popctrl.Doubts
      parameters: {beta: 0.3}
      starts: {}
      drifting: []
    start: null
    drift_size: null
    noise: null
    shocks: null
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
  - [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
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
  delay: 2
  dispersion: 0.0
  new: [I]
  levels: null
  error: 0.0
policy_name: steered
baseline_configs: {}
