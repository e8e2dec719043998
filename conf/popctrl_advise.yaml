defaults:
  - popctrl
  - override verb: advise
