# Infection against two kinds of effort.
defaults:
  - /cost/weighted@_here_
  - _self_

linear: {vaccination: 0.02}
quadratic: {I: 10.0, distancing: 0.2}
