horizon: 100
seed: 0
replicates: 1
population: 777
initial_state: [0.9, 0.01, 0.09]
baselines: []
comparators: []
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
optimizer: {_target_: popctrl.MirrorDescent, lr: null, start: null, floor: 0.0}
policy: {_target_: popctrl.ConstantPolicy, control: idle}
cost: {_target_: popctrl.HospitalCost, c2: 0.01, c3: 100.0, y_max: 0.1, sigma_0: 3.0, final_size: every_step,
  susceptible: S, infected: I, control: prevention}
disturbance: {_target_: popctrl.NoDisturbance}
observation:
  _target_: popctrl.Reports
  reporting: 1
  delay: {I: 100}
  dispersion: 0
  new: null
  levels: null
  error: 0
dynamics: {_target_: popctrl.SIR, beta: 0.3, theta: 0.1, xi: 0.0, substeps: 1}
policy_name: idle
baseline_configs: {}
