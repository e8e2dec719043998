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

horizon: 200  # the number of steps, T
seed: 0  # the seed of all that is random: shocks, costs, noise, reports and the starts of searches
replicates: 1  # the number of independent random draws of the run; a draw does not depend on how many there are
population: null  # the number of individuals, at most 10^12; null: infinitely many
initial_state: null  # the first state, as a list or by name; null: the model's own
baselines: null  # the policies that run beside the main one; null: simple ones that suit the model
comparators: [constant, linear]  # the classes of policies whose best member in hindsight defines the regret
model: null  # settings of the dynamics that the policies get wrong, such as `{beta: 0.65}` or `{parameters: {beta: 0.65}}`
inputs: null  # parameters that follow a known schedule, such as `{beta: 0.3 * (1 + cos(time / 58))}`
hidden_inputs: null  # parameters that follow a schedule which the policies are not told
noise: null  # parameters that are drawn afresh at each step, such as `{beta: beta * exp(0.1 * normal)}`
feedback: full  # `full` tells a policy each cost function after its step, and `bandit` only the cost that it paid
observables: null  # named formulas of the state, such as `{ever_ill: I + R}`
alternatives: null  # dated plans that `advise` projects too, such as `{later: [{from: 2031-03-02, control: closures}]}`
forecasts: null  # how `advise` writes `forecasts.csv`: its `target`, `location`, `ahead`, `period` and `reference_date`

hindsight:
  starts: 3  # the number of random starts of each search in hindsight
  memory: ${oc.select:policy.memory,5}  # the number of past shocks that the `disturbance_action` comparator responds to
  tau: ${oc.select:policy.tau,null}  # keeps the `linear` comparator to policies that mix within so many steps

limits:
  lower: null  # the least value of each named control
  upper: null  # the greatest value of each named control
  budget: null  # the most effort in the whole run
  effort: null  # the weight of each control in the budget; null: every dial, and each control that is 0 when idle
  ceiling: null  # the greatest value of each named state or observable
  hold: 1  # the number of steps for which a decision stands
  change: null  # the greatest change of each named control between two decisions
  final: null  # a range `[low, high]` for each named state after the last step
  margin: 0.01  # the share by which the planner aims below a ceiling, and above a floor
  risk: null  # the accepted chance of passing a ceiling or a floor during the run
  levels: null  # the only values of each named control, such as `{prevention: [0, 0.3, 0.6]}`
  one_of: false  # true allows only one of a simplex's controls at a time
  dwell: 1  # the fewest decisions for which a value stands
  floor: null  # the least value of each named state or observable

data:
  path: null  # the table: a CSV, TSV, xlsx or Parquet file
  columns: null  # the column that holds the level (prevalence) of each state or observable, such as `{I: ill}`
  population: null  # the size of the population: a number, a column or a second table
  controls: null  # the column that holds each control as it was applied, or one column that names the control in force
  time: null  # the column of times, or columns such as `[year, week]`; null: it is looked for
  start: null  # the first time to keep
  end: null  # the last time to keep
  day_first: null  # true reads 01/02/2024 as the first of February; null: as the column shows
  decimal: null  # the decimal mark, a point or a comma; null: as the cells show
  sheet: null  # the sheet of a workbook, if several have the columns
  growing: false  # true makes a replay take the totals for a growing population, and not for the sizes of samples
  new: null  # the column that holds the new cases (incidence) of each state, such as `{I: cases}`
  cumulative: null  # the column that holds the running total of each state's new cases
  where: null  # the rows to keep, such as `{region: North}`
  pivot: null  # spreads a long table into columns, such as `{names: variant, values: count}`
  weeks: null  # `iso` weeks begin on Monday, and `mmwr` weeks on Sunday; null: it is guessed
  until: null  # the column that holds the last day of each row's period
  period: null  # whether a row's new cases are those `ending` or `starting` at its time, or all `since_last` row
  step: null  # the length of the model's step, such as `1d`, `1w`, `12h` or `1mo`
  unit: null  # `counts`, `shares`, `percent`, `per_1000`, `per_100k`, `per_million` or `daily_mean`
  missing: null  # more words that stand for no value, such as `[<5]`
  join: null  # further tables, which are merged by time
  sum_over: null  # adds up the rows of one time that differ in these columns
  absent: null  # whether a count without a row is `zero` or `missing`
  time_zone: null  # the zone to which times are converted, such as `Europe/Berlin`
  gamma: null  # for a one-step fit, the strength of the shock after each row: a number or a column
  as_of: null  # the column that dates each version of the table
  known_on: null  # the date whose version of the table is read
  triangle: false  # true if the table is a reporting triangle, of counts by their date and their delay
  line_list: false  # true if the table has a row for each case

figures: true  # whether a job draws its figures
figure_format: png  # `pdf` or `svg` writes each figure in that format too
moving_average: 1  # the number of steps over which the figure of costs is smoothed
reference_curve: null  # `ketcheson` draws his published optimum, if the model, cost, start and horizon are his
tensorboard: true  # whether a job writes events for TensorBoard
checkpoint_seconds: 10  # the time between checkpoints
threads: 1  # the number of cores for torch and for compiled rollouts; more than 1 helps only with many replicates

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
