"""Estimating a model's parameters from records, by maximum likelihood. `fit.fit` is the entry point.

There are two methods. `trajectory` runs the model from one start through all rows. `one_step` predicts each row from
the row before, over the `transitions` of the records. Both take these steps:

1. `input_checks` refuses what does not go together.
2. `parameter_vector` packs what is estimated into one vector, with as much of the start as `initial_state` finds
   unknown. `observation_vector` packs the data, and predicts them through the observation model.
3. `multistart` minimises the residuals of one of the `likelihoods`, with what `lognormal` adds to that one. `signals`
   profiles out the scale of a signal.
4. `covariance`, `residual_tests` and `estimates` say how far the `result` can be trusted.

`right_truncation` warns if the last counts seem to be still filling.
"""
