# Rock-paper-scissors under replicator dynamics; the control sets the stakes.
defaults:
  - _self_
  - optional /suggested_cost@_here_: presets/rock

_target_: popctrl.RockPaperScissors
rate: 0.25  # the speed of selection: the factor on the payoffs in one step
