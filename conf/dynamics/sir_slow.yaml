# The paper's second, slower SIR epidemic.
defaults:
  - /dynamics/sir@_here_
  - _self_

beta: 0.3
theta: 0.05
xi: 0.001
