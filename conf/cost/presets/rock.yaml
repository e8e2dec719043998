# The squared share of rock.
defaults:
  - /cost/weighted@_here_
  - _self_

quadratic: {rock: 1.0}
