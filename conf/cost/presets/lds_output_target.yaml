# A target for the two outputs of the reference LDS. The experiment defines y.
defaults:
  - /cost/formula@_here_
  - _self_

running: (s1 - 0.45)^2 + (y - 0.55)^2 + 0.1 * (u1^2 + u2^2 + u3^2)
