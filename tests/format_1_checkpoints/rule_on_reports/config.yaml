horizon: 12
seed: 0
replicates: 1
population: 5000
initial_state: null
baselines: []
comparators: []
model: null
hindsight: {starts: 3, memory: 5, tau: null}
limits:
  lower: null
  upper: null
  budget: null
  effort: null
  ceiling: null
  hold: 2
  change: {prevention: 0.2}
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
  controls: {prevention: 'min(1,0.5*previous_prevention+5*reported_I)'}
  parameters: null
  tune: null
  draws: null
cost: {_target_: popctrl.InfectionCost, c2: 1.0, c3: 10.0, susceptible: S, infected: I, control: prevention}
disturbance: {_target_: popctrl.NoDisturbance}
observation:
  _target_: popctrl.Reports
  reporting: 0.5
  delay: 2
  dispersion: 0
  new: [I]
  levels: null
  error: 0
dynamics: {_target_: popctrl.SIR, beta: 0.5, theta: 0.03, xi: 0.005, substeps: 1}
policy_name: rule
baseline_configs: {}
