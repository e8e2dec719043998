"""The default estimator: a bank of sigma-point Kalman filters."""
