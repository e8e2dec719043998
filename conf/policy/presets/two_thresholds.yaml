# A rule for experiment=steering: close when the reported cases pass one threshold, and open under another.
defaults:
  - /policy/rule@_here_
  - _self_

controls:
  prevention: where(reported_I > close, 0.8, where(reported_I < open, 0, previous_prevention))
tune:
  close: [0.00001, 0.01]
  open: [0.00001, 0.01]
