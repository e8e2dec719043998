horizon: 200
seed: 0
replicates: 1
initial_state: null
baselines: [planner, gpc, lqr, best_response, uniform, idle]
comparators: [constant, linear, open_loop]
model: null
hindsight: {starts: 3, memory: 5, tau: null}
limits: {lower: null, upper: null, budget: null, effort: null, ceiling: null}
data: {path: null, columns: null, population: null, controls: null, time: null, start: null, end: null,
  day_first: null, decimal: null, sheet: null, growing: false}
figures: false
moving_average: 1
tensorboard: false
checkpoint_seconds: 10
threads: 1
optimizer: {_target_: popctrl.ProjectedGradientDescent, lr: null, radius: 10.0}
policy: {_target_: popctrl.Guarded, policies: null}
cost: {_target_: popctrl.TrackingCost, target: null, control_weight: 1.0}
disturbance: {_target_: popctrl.NoDisturbance}
dynamics:
  _target_: popctrl.LDS
  A:
  - [0.9, 0.2]
  - [0.0, 0.9]
  B:
  - [1.0, 0.0]
  - [0.0, 1.0]
  names: null
policy_name: guarded
baseline_configs:
  planner: {_target_: popctrl.Planner, lookahead: null, iterations: 8, forgetting: 0.0, nominal_cost: null}
  gpc: {_target_: popctrl.GPC, memory: 5, K: null, window: null, rollout: auto}
  lqr: {_target_: popctrl.LQR, Q: null, R: null}
  best_response: {_target_: popctrl.BestResponse}
  uniform: {_target_: popctrl.ConstantPolicy, control: uniform}
  idle: {_target_: popctrl.ConstantPolicy, control: idle}
