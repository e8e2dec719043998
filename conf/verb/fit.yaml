# @package _global_
fit:
  parameters: null
  likelihood: null  # null: negative_binomial for counts of new cases, and else least_squares
  initial_state: false
  bounds: null
  method: trajectory  # or one_step, where there are shocks
  shock_mean: null  # for one_step: the mean of w, or uniform; null: it is estimated
