"""The default estimator: a bank of sigma-point Kalman filters.

`filter` drives the rest. `transition_model` has the process noise, `measurement_model` the measurement noise, and
`filter_bank` the steps that mix, predict and update. `noise_grid` lists the noise levels of the bank, `coordinates`
the logarithms in which it works, `delay_buffer` the reports that wait, and `ensemble` the draws that make an estimate.
`gaussian_sum` splits the prior of what the controls do, and `parameter_noise` gives noisy parameters their values at
the sigma points.

From 32 states on, the filters share their linearisations (`shared_predict`), and are updated through `deferred_bank`.
The stored bank has the same form at any size.
"""
