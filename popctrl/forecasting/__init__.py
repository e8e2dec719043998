"""Filtering records with an estimator, and what rests on that: advice, backtests and replays."""
