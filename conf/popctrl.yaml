# A group may override any group listed before it. A dynamics only suggests the options that suit it, as in
# `- optional /suggested_cost@_here_: infection`, so that it also works in a config that has no such group.
defaults:
  - _self_
  - optimizer: ${oc.select:'suggested_optimizer@dynamics',mirror_descent}
  - policy: ${oc.select:'suggested_policy@dynamics',gpc_simplex}
  - cost: ${oc.select:'suggested_cost@dynamics',tracking}
  - disturbance: ${oc.select:'suggested_disturbance@dynamics',none}
  - observation: full
  - estimator: kalman
  - dynamics: sir
  - verb: null  # what fit, advise or backtest adds. It comes before the preset, so that the preset outranks it
  - experiment: null
  - override hydra/job_logging: none

horizon: 200
seed: 0
replicates: 1
population: null  # so many individuals; null: the limit of many
initial_state: null  # null: the model's own
baselines: null  # null: simple policies that suit the model
comparators: [constant, linear]
model: null  # arguments of the dynamics that the policies get wrong, such as {beta: 0.65}
inputs: null  # parameters that follow a known course, such as {beta: 0.3 * (1 + cos(time / 58))}
hidden_inputs: null  # as inputs, but the policies are not told
noise: null  # parameters that are drawn afresh at each step, such as {beta: beta * exp(0.1 * normal)}
feedback: full  # bandit: a policy is told the cost that it paid, and never the function
observables: null  # named formulas of the state, such as {ever_ill: I + R}
alternatives: null  # dated plans that advise projects too, such as {later: [{from: 2031-03-02, control: closures}]}
forecasts: null  # for forecasts.csv of advise: target, location, ahead, period and reference_date

hindsight:
  starts: 3
  memory: ${oc.select:policy.memory,5}
  tau: ${oc.select:policy.tau,null}

limits:
  lower: null
  upper: null
  budget: null
  effort: null
  ceiling: null
  hold: 1
  change: null
  final: null
  margin: 0.01
  risk: null
  levels: null
  one_of: false
  dwell: 1
  floor: null

data:
  path: null
  columns: null
  population: null
  controls: null
  time: null
  start: null
  end: null
  day_first: null
  decimal: null
  sheet: null
  growing: false
  new: null
  cumulative: null
  where: null
  pivot: null
  weeks: null
  until: null
  period: null
  step: null
  unit: null
  missing: null
  join: null
  sum_over: null
  absent: null
  time_zone: null
  gamma: null
  as_of: null
  known_on: null
  triangle: false
  line_list: false

figures: true
figure_format: png  # or pdf or svg, which is written beside the PNG
moving_average: 1
reference_curve: null  # a published solution to draw beside the run: ketcheson
tensorboard: true
checkpoint_seconds: 10
threads: 1

hydra:
  output_subdir: null
  hydra_logging:  # launchers and sweepers speak; the libraries under them do not
    root: {level: WARNING}
    loggers:
      hydra_plugins: {level: INFO}
  job:
    name: popctrl
    chdir: false
  # While these two are left as they are, the command adds the subject to the name, and a number if it is taken.
  run:
    dir: outputs/${now:%y%m%d-%H%M%S}
  sweep:
    dir: outputs/${now:%y%m%d-%H%M%S}
    subdir: .  # each job names a folder of its own after its settings
