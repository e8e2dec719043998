# @package _global_
fit:
  parameters: null
  likelihood: null  # null: negative_binomial for counts of new cases, and else least_squares
  initial_state: false
  bounds: null
