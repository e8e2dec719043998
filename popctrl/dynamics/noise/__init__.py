"""Noise: parameters that are drawn afresh at each step. A model holds the formulas, and never a draw.

- `formulas`: `with_noise`, and the values that the formulas give for standard normal numbers;
- `quadrature`: expectations over the noise of one step, without random numbers;
- `draw_grid` and `joint_rule`: where a formula jumps, and the quadrature of several numbers together. Both keep the
  probability of a rare branch.

The `Scenario` holds a run's draws. Its `parameters_by_step` gives their values to the episode, to compiled blocks and
to every rollout in hindsight, which call the model through `rollout/by_row.py` or `roll_out`. A policy never sees those
draws. It takes expectations by `quadrature`, or uses the fixed draws of `estimators/noise_draws.py`.
"""
