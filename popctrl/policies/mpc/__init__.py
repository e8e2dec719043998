"""Model predictive control: the planner, its forecast, its optimal control problem and its solver.

1. `planner` takes each step into its `forecast` of costs and shocks, and states an optimal control `problem`. The
   forecast uses `autoregression` and `residuals`. Under noise, `noise` gives the means to plan with, and a rank test
   that lets residuals count only where the noise cannot explain them.
2. Under `limits.risk`, `chance_constraints/` tightens the problem's ceilings and floors.
3. A `solver` updates the plan, which it owns together with the warm start. It descends by `shooting`, or by
   `soft_shooting` if the next step is uncertain. Among levels and under a stopping condition it uses `direct_search`.
4. Each of these hands a first plan to `global_search/`, as the open-loop comparator does.
5. `rollout/prediction.py` gives a plan's path, costs and gradient in one compiled call. While a run follows a converged
   plan exactly (`nominal`), the planner only counts steps.

The planner plans at the end of a step, and not when it is next asked. A `state_dict` can hold a plan but not a cost
function, so saving then needs no solver. `migrations` reads older checkpoints.

One autoregression forecasts both costs and shocks, and only strong evidence moves it off the mean. A false pattern
costs more than one that is found late.
"""
