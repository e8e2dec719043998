horizon: 12
seed: 0
replicates: 2
population: 5000
initial_state: null
baselines: []
comparators: []
model: null
hindsight: {starts: 3, memory: 3, tau: null}
limits: {lower: null, upper: null, budget: null, effort: null, ceiling: null}
data: {path: null, columns: null, population: null, controls: null, time: null, start: null, end: null,
  day_first: null, decimal: null, sheet: null, growing: false}
figures: false
moving_average: 1
tensorboard: false
checkpoint_seconds: 10
threads: 1
optimizer: {_target_: popctrl.MirrorDescent, lr: null, start: null, floor: 0.0}
policy:
  _target_: popctrl.GPCSimplex
  memory: 3
  window: null
  rollout: auto
  scheduler: {_target_: torch.optim.lr_scheduler.StepLR, _partial_: true, step_size: 3, gamma: 0.5}
cost: {_target_: popctrl.InfectionCost, c2: 1.0, c3: 10.0, susceptible: S, infected: I, control: prevention}
disturbance: {_target_: popctrl.UniformDisturbance, gamma: 0.01}
dynamics: {_target_: popctrl.SIR, beta: 0.5, theta: 0.03, xi: 0.005, substeps: 1}
policy_name: gpc_simplex
baseline_configs: {}
