# The shocks that give one policy the most regret, as far as a search finds.
_target_: popctrl.AdversarialDisturbance
_recursive_: false  # the policy within it needs the dynamics
against: null  # the name of the policy to hurt; null: the run's own
gamma: 0.2  # the strength of each shock
rehearsals: 12  # the rounds of the search, each of which tries 32 sequences of shocks
