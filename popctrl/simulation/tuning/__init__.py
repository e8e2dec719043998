"""Tuning a rule's parameters before a run, on the rule's own model and on draws of its own.

Before a fresh run, the online loop hands itself to `rules`, which tunes each rule that has ranges. The result is part
of the rule's `state_dict`.

- `scenario`: the scenario in which a rule is tuned. It holds nothing that is hidden from a policy, and is drawn under a
  `PrivateSeed`, whose streams no user's seed gives;
- `trials`: plays many candidates as replicates of that scenario, on the same draws;
- `failures`: finds the candidates of a batch whose runs end in an error;
- `search`: runs `solvers/evolution.py` over those runs, and validates the winner on further draws;
- `findings`: the warnings, the tables and the figure of a tuning.
"""
