defaults:
  - popctrl
  - _self_

fit:
  parameters: null
  likelihood: least_squares
  initial_state: false
  bounds: null
