defaults:
  - popctrl
  - override verb: backtest
