"""Backtests: forecasts from past dates, scored against what came. `backtest.backtest` is the entry point.

`origins` finds what was known on each of those dates, and learns the completeness of its counts from the versions up to
then. `scores` rates the forecasts, on the scale that `scoring_scale` chooses for each series.
"""
