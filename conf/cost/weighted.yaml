# Linear, quadratic and absolute terms in states and controls, by name.
_target_: popctrl.WeightedCost
linear: null  # the weight of each named state, observable or control
quadratic: null  # the weight of the square of each, such as `{I: 50, prevention: 0.5}`
absolute: null  # the weight of the absolute value of each
target: null  # the value from which each is measured; null: 0
