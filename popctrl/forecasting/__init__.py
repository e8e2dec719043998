"""Filtering records with an estimator, and what builds on that: advice, backtests and replays.

`report_stream` turns records into the reports that an estimator reads, and `filtering` feeds them to it.
`signal_noise` gives a signal of unknown scale its measurement noise.

`advice` runs a policy on from the last row, with the `filtered_estimates` of the past. It compares several `courses`,
the user's `alternatives` among them, each with a `projection` over the ensemble. `hub` forecasts the coming reports,
`observed_series` holds the past ones, and `coming_times` dates the steps ahead. The warnings of advice are in `caveats`
and `prediction_errors`.

`backtest` makes `forecasts` from what was known at its `origins`, and rates them by `scores` on a `scoring_scale`.

A replay asks what other policies would have done: `replay_shocks` explains the records by shocks, and `replay_drift` by
parameters that change.
"""
