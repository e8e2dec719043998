horizon: 200
seed: 0
replicates: 1
initial_state: null
baselines: null
comparators: [constant, linear]
model: null
hindsight: {starts: 3, memory: 5, tau: null}
limits: {lower: null, upper: null, budget: null, effort: null, ceiling: null}
data:
  path: triangle.csv
  columns: null
  population: 200000
  controls: null
  time: null
  start: null
  end: null
  day_first: null
  decimal: null
  sheet: null
  growing: false
  new: {I: cases}
  step: 1d
  triangle: true
figures: false
moving_average: 1
tensorboard: true
checkpoint_seconds: 10
threads: 1
optimizer: {_target_: popctrl.MirrorDescent, lr: null, start: null, floor: 0.0}
policy: {_target_: popctrl.GPCSimplex, memory: 5, window: null, rollout: auto}
cost: {_target_: popctrl.InfectionCost, c2: 1.0, c3: 10.0, susceptible: S, infected: I, control: prevention}
disturbance: {_target_: popctrl.NoDisturbance}
observation: {reporting: 0.3}
dynamics: {_target_: popctrl.SIR, beta: 0.5, theta: 0.1, xi: 0, substeps: 1}
fit:
  parameters: [beta]
  likelihood: null
  initial_state: false
  bounds: null
policy_name: gpc_simplex
baseline_configs:
  full_prevention:
    _target_: popctrl.ConstantPolicy
    control: {prevention: 1.0}
  no_prevention: {_target_: popctrl.ConstantPolicy, control: idle}
  uniform: {_target_: popctrl.ConstantPolicy, control: uniform}
  idle: {_target_: popctrl.ConstantPolicy, control: idle}
  lqr: {_target_: popctrl.LQR, Q: null, R: null}
