# The target of the reference LDS.
defaults:
  - /cost/tracking@_here_
  - _self_

target: [0.55, 0.3, 0.15]
