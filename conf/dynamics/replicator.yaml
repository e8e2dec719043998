# Replicator dynamics with a payoff that is affine in the control; here hawks and doves, with a fine on hawks.
_target_: popctrl.Replicator
payoff: [[-0.5, 1.0], [0.0, 0.5]]  # the payoff matrix without a control; a row is what one strategy earns against each
control_payoffs:  # for each control, the matrix that it adds to the payoffs at full strength; one of zeros means no intervention
  - [[-0.5, -0.5], [0.0, 0.0]]
  - [[0.0, 0.0], [0.0, 0.0]]
rate: 0.25  # the speed of selection: the factor on the payoffs in one step; at most 1 over the most that a strategy may earn less than the mean
names: null  # the names of the strategies
controls: null  # the names of the controls
