# @package _global_
backtest:
  period: null  # the steps between forecasts; null: a week of daily rows, and else the rows' spacing
  first: 10  # the number of periods before the first forecast
  ahead: 2  # the periods ahead to score: all up to this number, or a list
