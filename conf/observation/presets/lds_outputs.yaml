# The two outputs of the reference LDS, and gamma. The experiment defines y.
defaults:
  - /observation/reports@_here_
  - _self_

levels: [s1, y]
gamma: true
