defaults:
  - popctrl
  - _self_
  - override policy: planner

horizon: 60
