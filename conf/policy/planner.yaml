# Model-predictive control on a forecast that it learns from the costs and shocks seen. Needs no tuning.
_target_: popctrl.Planner
_recursive_: false  # it builds the costs within it, as they need the dynamics
lookahead: null  # null: to the end of the run
iterations: 8
forgetting: 0.0
nominal_cost: null
