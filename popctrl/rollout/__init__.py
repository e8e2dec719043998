"""The one differentiable rollout: the states that given controls and shocks lead to. Begin with `interface`.

- `interface`: `roll_out`, which picks the plain loop of `problem`, the scan of `linear`, or the compiled code of
  `native` and `programs`. `verification` compares the last two with plain torch;
- `stopping`, `feedback` and `counting`: rollouts that stand still from a stop on, that hold or bound a feedback, and
  that also count incidence;
- `objectives`, `prediction` and `sensitivity`: rollouts together with the derivatives that a GPC, the planner and a fit
  need;
- `by_row`: one step under other parameters in each row, as a plugin need not take a batch of values;
- `diagnosis`: where a gradient was not finite.
"""
