# Tracks the state, and unknown or drifting parameters, from the reports. Needs no tuning.
_target_: popctrl.KalmanFilter
unknown: null  # the sd of the logarithm of parameters, starting shares and controls' strengths, such as {beta: 0.3, I: 0.7}
drift: null  # parameters that wander, such as [beta]
start: null  # null: the run's own
drift_size: null  # this, noise and shocks are learnt if they are null
noise: null
shocks: null
outliers: 0.02
members: 500
