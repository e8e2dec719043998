"""The figures of runs, fits, advice and backtests, each drawn as a PNG image."""
