"""Batched numerical methods, for the planners, the comparators and the tuning of rules. None knows a model.

- `lbfgs`: L-BFGS with projected steps, on a `feasible_set`. It uses `curvature` and `polytope`, which work in NumPy,
  whose calls cost less than torch's on small arrays;
- `augmented_lagrangian`: further constraints, around L-BFGS;
- `evolution`: an evolution strategy, where there is no gradient;
- `aggregation`: the choice of the states that a beam search keeps;
- `grid` and `backward_induction`: dynamic programming.
"""
