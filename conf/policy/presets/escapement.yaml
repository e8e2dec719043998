# A rule for the fisheries: harvest all but the stock e, which is tuned.
defaults:
  - /policy/rule@_here_
  - _self_

controls:
  harvest: max(0, 1 - e / stock)
tune:
  e: [0.1, 1]
