horizon: 4
seed: 0
replicates: 1
initial_state: [0.9, 0.1, 0.0]
baselines: [guard, plain]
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
  levels: {}
  one_of: false
  dwell: 1
  budget: null
  effort: [1.0, 0.0]
  hold: 1
  change: {}
  greatest_change: [.inf, .inf]
  margin: 0.01
  state_bounds:
    _target_: popctrl.StateBounds
    levels: {}
  ceiling: {}
  floor: {}
  risk: null
  final: {}
policy:
  _target_: popctrl.PolicyWrapper
  reads_state: false
  policy:
    _target_: test_policy_sections.Talkative
    control: [0.5, 0.5]
    code: 23c646912a76
cost:
  _target_: popctrl.InfectionCost
  c2: 1.0
  c3: 10.0
  observables: {}
  infected: I
  control: 0
  compartments:
  - [1.0, 0.0]
  - [0.0, 1.0]
  - [0.0, 0.0]
draws:
  gamma:
  - [0.0, 0.0, 0.0, 0.0]
  inflow:
  - - [0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0]
  cost_weights:
  - - [1.0]
    - [1.0]
    - [1.0]
    - [1.0]
dynamics:
  _target_: popctrl.SIR
  substeps: 1
  beta: 0.5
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
policy_name: main
baseline_configs:
  guard:
    _target_: popctrl.Guarded
    horizon: 4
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
      levels: {}
      one_of: false
      dwell: 1
      budget: null
      effort: [1.0, 0.0]
      hold: 1
      change: {}
      greatest_change: [.inf, .inf]
      margin: 0.01
      state_bounds:
        _target_: popctrl.StateBounds
        levels: {}
      ceiling: {}
      floor: {}
      risk: null
      final: {}
    dynamics: the same as dynamics
    policies:
      _target_: torch.nn.modules.container.ModuleList
      '0':
        _target_: popctrl.ConstantPolicy
        control: [0.5, 0.5]
      '1':
        _target_: test_policy_sections.Talkative
        control: [0.5, 0.5]
        code: 23c646912a76
  plain:
    _target_: popctrl.ConstantPolicy
    control: [0.5, 0.5]
