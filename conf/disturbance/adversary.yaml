# The shocks that give one policy the most regret, as far as a search finds.
_target_: popctrl.AdversarialDisturbance
_recursive_: false  # the policy within it needs the dynamics
against: null  # null: the run's own policy. Or a policy's name
gamma: 0.2
rehearsals: 12
