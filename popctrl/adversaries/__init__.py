"""Adversaries, which choose a run's costs or its shocks so as to hurt one policy.

Each chooses once, by rehearsing against that policy, so every policy of the run meets the same choices.

- `costs`: `Adversary`, which picks the highest of several costs at each step;
- `shocks`: `AdversarialDisturbance`, which searches for the shocks that give the most regret. It rehearses in
  copies of the run's own scenario (`simulation/copies.py`);
- `shock_proposals`: the sequences of shocks that this search tries.
"""
