# The squared share of infected, plus the prevention among the susceptible.
_target_: popctrl.InfectionCost
c2: 1.0  # the weight of prevention among the susceptible
c3: 10.0  # the weight of the squared share of infected
susceptible: S  # the model's name for the susceptible
infected: I  # the model's name for the infected
control: prevention  # the model's name for the prevention
