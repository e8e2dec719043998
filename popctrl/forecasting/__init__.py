"""Filtering records with an estimator, and the three things that build on that.

- `filtering` feeds the records to an estimator, and forecasts the coming reports.
- `advice` recommends the next control, and projects what follows from it.
- `backtests` forecasts from past dates, and scores those forecasts.
- `replays` makes a scenario of the records, in which other policies can be tried.
"""
