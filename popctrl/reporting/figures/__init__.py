"""The figures of runs, fits, advice and backtests.

`plotting` has the style, and `plotting.render` makes every figure. `run` and `sections` draw a run, `records` a fit or
a backtest, `advice` and `first_screen` advice, and `growth` regret against the horizon. `blanks` and `layout_cache`
only make drawing faster.

Every figure is a PNG that may carry other `formats`. The key `figure_format` is in a job's `Origin` and not in its
config, so that it changes no fingerprint.
"""
