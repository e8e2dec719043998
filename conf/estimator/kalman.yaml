# Tracks the state, and unknown or drifting parameters, from the reports. Needs no tuning.
_target_: popctrl.KalmanFilter
unknown: null  # the prior sd of the logarithm of each uncertain parameter, first share or control's strength, such as `{beta: 0.3}`
drift: null  # the parameters that change over time, such as `[beta]`
start: null  # the best guess of the first state; null: the run's own
drift_size: null  # the sd of a step's drift, in the logarithm; null: it is learnt
noise: null  # the sd of the measurement noise that `observation` does not explain; null: it is learnt
shocks: null  # the sd of the process noise in a step; null: it is learnt
outliers: 0.02  # the share of reports that are expected to be far off
members: 500  # the size of the ensemble that makes an estimate
