# Ketcheson's epidemic.
defaults:
  - /dynamics/sir@_here_
  - _self_

beta: 0.3
theta: 0.1
xi: 0.0
