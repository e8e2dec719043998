# Replicator dynamics with a payoff that is affine in the control; here hawks and doves, with a fine on hawks.
_target_: popctrl.Replicator
payoff: [[-0.5, 1.0], [0.0, 0.5]]
control_payoffs:
  - [[-0.5, -0.5], [0.0, 0.0]]
  - [[0.0, 0.0], [0.0, 0.0]]
rate: 0.25
names: null
controls: null
