# c3 I^2 + c2 S prevention.
_target_: popctrl.InfectionCost
c2: 1.0
c3: 10.0
susceptible: S
infected: I
control: prevention
