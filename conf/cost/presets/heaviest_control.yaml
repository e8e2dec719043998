# Whichever of three controls the planner plays most.
defaults:
  - /cost/adversary@_here_
  - _self_

costs:
  - {_target_: popctrl.WeightedCost, linear: {u1: 1.0}}
  - {_target_: popctrl.WeightedCost, linear: {u2: 1.0}}
  - {_target_: popctrl.WeightedCost, linear: {u3: 1.0}}
against: {planner: {lookahead: 10}}  # these costs are on controls alone, so a longer plan would only take longer
