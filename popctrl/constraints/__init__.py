"""The limits of a run: how they are stated, kept, and checked afterwards.

- `limits`: `Limits`, as a user states them, with the parts `state_bounds`, `levels`, `dwell` and `people`. A floor is a
  ceiling on a mirrored quantity, so no solver has a second case for it;
- `inequalities`: the limits that no projection keeps, in the form that a solver needs;
- `transitions`: which control may follow which. The `rate_limiter` moves a control to the nearest such one;
- `rounding`: sum-up rounding, the one way in which discrete limits are kept. The online loop, the guard and agents call
  `rounded` through a `Rounder`, and comparators call it directly. The loop's remainder is in no policy's state, as a
  resumed run works it out again from `Trajectory.requested`;
- `clock`: the steps at which a decision is made;
- `violations` and `stopping`: where a run has broken a limit, up to its stop.
"""
