"""Runs a job in its folder, and turns the results of runs, fits, advice and backtests into what is stored."""
