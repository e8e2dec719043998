"""The comparators: the best fixed policy of each class, found in hindsight. Begin with `comparator`.

- `comparator`: `PolicyClass`, the base of the classes, with the gradient search that they share;
- `search`: runs each class's search from its starts, which include the played policies that lie in the class. How a
  search ended (`core/search_status.py`) travels on the comparator's `Trajectory`;
- `open_loop`, `feedback`, `switching` and `rule`: the built-in classes. A rule's members are played through the online
  loop, on copies of the run's own replicates;
- `prefixes`: the best constant control on the first steps of a run, for TensorBoard's live regret.

The other modules are parts of those searches:

- `compiled_total`: a member's total cost and its gradient, from compiled code;
- `ranking`: which of several members is best;
- `fixed_times`, `switching_times` and `constant_levels`: the searches over switching times and over levels;
- `rounded_play` and `rounded_search`: classes whose controls are rounded under discrete limits;
- `sampling`: further starts under a stopping condition, as the stopping step has no gradient.
"""
