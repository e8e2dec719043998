defaults:
  - popctrl
  - _self_
  - override policy: mpc

horizon: 60
