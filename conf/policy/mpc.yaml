# The planner, told the cost in advance. The one to use where the cost is written in the config.
defaults:
  - planner
  - _self_

nominal_cost: ${cost}
