# @package _global_
backtest:
  period: null  # in steps; null: a week of daily rows, and else the rows' spacing
  first: 10  # periods before the first forecast
  ahead: 2  # periods ahead: all up to this number, or a list
