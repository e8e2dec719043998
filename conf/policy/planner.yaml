# Model-predictive control on a forecast that it learns from the costs and shocks seen. Needs no tuning.
_target_: popctrl.Planner
_recursive_: false  # it builds the costs within it, as they need the dynamics
lookahead: null  # the number of steps in a plan; null: to the end of the run
iterations: 8  # the gradient evaluations at each step; up to four times as many while they gain much
forgetting: 0.0  # the share by which each past step fades from the forecast; 1 keeps only the last step
nominal_cost: null  # a cost that is known in advance; null: it forecasts the cost from those it has seen
