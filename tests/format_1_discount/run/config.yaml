horizon: 2
seed: 0
replicates: 1
initial_state: null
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
cost: {_target_: popctrl.FormulaCost, running: I, terminal: null, peak: null, discount: 0.9, parameters: null}
disturbance: {_target_: popctrl.NoDisturbance}
dynamics: {_target_: popctrl.SIR, beta: 0.5, theta: 0.03, xi: 0.005, substeps: 1}
policy_name: idle
baseline_configs: {}
