# Linear, quadratic and absolute terms in states and controls, by name.
_target_: popctrl.WeightedCost
linear: null
quadratic: null
absolute: null
target: null
