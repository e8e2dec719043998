# Rock-paper-scissors under replicator dynamics; the control sets the stakes.
defaults:
  - _self_
  - override /cost@_global_.cost: presets/rock

_target_: popctrl.RockPaperScissors
rate: 0.25
