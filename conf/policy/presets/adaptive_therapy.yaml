# The usual rule for experiment=therapy: dose until the burden has halved, and again once it is back.
defaults:
  - /policy/rule@_here_
  - _self_

controls:
  dose: where(N >= high, 1, where(N < low, 0, previous_dose))
parameters:
  low: 0.25
  high: 0.5
