"""Noise: parameters that are drawn afresh at each step. A model holds the formulas, and never a draw.

- `formulas`: `with_noise`, and the values that the formulas give for standard normal numbers;
- `quadrature`: expectations over the noise of one step, without random numbers;
- `draw_grid`: where a formula jumps, so that the quadrature keeps the probability of a rare branch;
- `joint_rule`: the quadrature of several independent numbers together.
"""
