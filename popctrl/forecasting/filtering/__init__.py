"""Filtering: an estimator reads the records row by row, as it reads the reports of a run.

1. `report_stream` turns the records into those reports. It divides each count that is still filling by its
   completeness. `signal_noise` gives a signal of unknown scale its measurement noise.
2. `first_guess` finds the prior of the initial state from the first rows.
3. `estimator` builds the estimator, and updates it on each row.
4. `forecasts` asks it for the coming reports. Advice and backtests both do that here, so a backtest scores the same
   forecasts that advice gives.
"""
