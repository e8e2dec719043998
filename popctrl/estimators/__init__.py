"""State estimation: the state and the parameters of a model, inferred from its reports.

- `base`: what every estimator provides, and the `Estimate` that it gives;
- `priors` and `effects`: what is uncertain. A control's strength is one more lognormal factor;
- `noise_draws`: the fixed draws of a model's noise, which every ensemble uses;
- `kalman/`: the default estimator;
- `reproduction_number`: an epidemic's effective reproduction number.

An estimate is an ensemble that is drawn with fixed numbers. It thus changes only with the reports, and a checkpoint
need not hold it.
"""
