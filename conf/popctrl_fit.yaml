defaults:
  - popctrl
  - override verb: fit
