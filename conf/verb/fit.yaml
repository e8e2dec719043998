# @package _global_
fit:
  parameters: null  # the parameters to estimate, which may include `reporting`, `delay` and `dispersion`
  likelihood: null  # `least_squares`, `poisson`, `negative_binomial`, `multinomial` or `lognormal`; null: `negative_binomial` for new cases, and else `least_squares`
  initial_state: false  # true estimates each entry of the first state too
  bounds: null  # narrower ranges for the parameters, such as `{beta: [0.1, 2]}`
  method: trajectory  # `trajectory` fits one whole trajectory; `one_step` predicts each row from the last, which suits shocks
  shock_mean: null  # for `one_step`, the mean of the shocks' w, or `uniform`; null: it is estimated
