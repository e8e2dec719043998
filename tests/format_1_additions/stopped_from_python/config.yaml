horizon: 12
seed: 0
replicates: 1
initial_state: [0.9, 0.1, 0.0]
baselines: [uniform]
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
  _target_: popctrl.GPCSimplex
  scheduler_factory: null
  memory: 5
  window: null
  rollout: auto
  optimizer_factory: {_target_: popctrl.MirrorDescent}
  min_strength: 1.0
  step_size: 0.7091892184993059
  dynamics: the same as dynamics
cost:
  _target_: popctrl.InfectionCost
  infected: I
  control: 0
  c2: 1.0
  c3: 10.0
  compartments:
  - [1.0, 0.0]
  - [0.0, 1.0]
  - [0.0, 0.0]
draws:
  gamma:
  - [0.01, 0.01, 0.01, 0.01, 0.01, 0.01, 0.01, 0.01, 0.01, 0.01, 0.01, 0.01]
  inflow:
  - - [0.0033286407674864454, 0.002787232463183559, 0.003884126769329996]
    - [0.00047583575707299753, 0.006988466772994973, 0.002535697469932029]
    - [0.002645975913721034, 0.004856714889569226, 0.0024973091967097393]
    - [0.0015709104000021599, 0.006394768729507295, 0.002034320870490546]
    - [0.004224709245412417, 0.0014821076775291785, 0.0042931830770584056]
    - [0.0015407608987935385, 0.00810929639740715, 0.0003499427037993111]
    - [0.0016520875157096729, 0.0030379121402346926, 0.005310000344055635]
    - [0.003773248734409146, 0.00543223129963337, 0.000794519965957485]
    - [0.0008049235856263673, 0.0013600747718977967, 0.007835001642475838]
    - [0.0038542634267927168, 0.002644832214614134, 0.0035009043585931482]
    - [0.005589647672815283, 0.003939623851531638, 0.00047072847565307873]
    - [0.0036893507999625893, 0.0034251191116953877, 0.0028855300883420245]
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
policy_name: learner
baseline_configs:
  uniform:
    _target_: popctrl.ConstantPolicy
    control: [0.5, 0.5]
