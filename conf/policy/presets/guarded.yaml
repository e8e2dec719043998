# The guard with a short plan, whose time for a step does not grow with the horizon.
defaults:
  - /policy/guarded@_here_
  - _self_

policies: [{planner: {lookahead: 10}}, gpc_simplex]
