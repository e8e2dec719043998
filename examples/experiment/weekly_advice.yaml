# @package _global_
# From weekly cases to the mildest weekly decisions that keep the infected under 15,000 people.
defaults:
  - override /cost: formula

data:
  path: examples/reports.csv  # made-up counts
  where: {district: North}  # the rows to read
  new: {I: cases}  # the column `cases` counts new infections
  population: 200000
  step: 1d  # the model takes one step a day
  end: 2025-03-03  # the last week that is known
  join: [{path: examples/measures.csv}]  # the measures that were in force
  controls: {prevention: stringency / 100}
dynamics:
  beta: 0.2  # a first guess of the daily rate of infection
  theta: 0.1  # the daily rate of recovery
observation:
  reporting: 0.3  # three in ten infections are counted
cost:
  running: prevention^2
limits:
  hold: 7  # a decision stands for a week
  ceiling: {I: 15000 people}
  risk: 0.1  # the accepted chance of passing the ceiling
