"""What a step costs. Begin with `base`.

- `base`: `Cost`, and its form over time, a weighted sum of fixed terms. A term is always called as a module, so that
  overrides and hooks run. The numbers of the step reach its `forward` through `STEP_CONTEXT`, and `known` keeps them
  for a whole run;
- `quadratic`, `epidemic` (with `lambert`), `formula` and `composite`: the built-in costs;
- `jumps`: finds the parts of a cost that its gradient does not show;
- `terminal_and_peak`: the terminal and peak costs, and the one definition of what counts under `cost.until`.

A stop touches several packages. `terminal_and_peak` finds the `Stop` (`core/stop.py`) of any batch of trajectories, and
`constraints/stopping.py` cuts the limits there. In a run, `simulation/stops.py` parks each replicate that has stopped,
and a stop ends a compiled block. In a search, `rollout/stopping.py` holds the state from the stop on, so that no NaN
flows back. The compiled predictions and totals charge every step, and so are off under a stopping condition.
"""
