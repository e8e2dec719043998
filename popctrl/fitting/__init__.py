"""Estimating a model's parameters from records, by maximum likelihood. `fit.fit` is the entry point.

`input_checks` refuses what does not go together, and `signals` handles those of unknown scale.
`parameter_vector` packs the unknowns into one vector, with as much of the start as `initial_state` finds unknown.
`observation_vector` packs the data, and predicts them. `multistart` minimises the residuals of one of the
`likelihoods`. Then `covariance`, `residual_tests` and `estimates` say how far the result can be trusted, and
`right_truncation` whether the last counts can. `one_step` predicts the `transitions` of a record one by one, in the
place of a whole trajectory. Both methods give the `Fit` of `result`.
"""
