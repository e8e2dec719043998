"""GPC-Simplex and classic GPC as policies. The paper's algorithm itself is in `popctrl/algorithm.py`.

- `disturbance_action`: the base of the GPCs, which calls the algorithm's steps. Begin there;
- `simplex` and `classic`: GPC-Simplex, and the GPC that it departs from;
- `bandit`, `sysid` and `partial`: variants for bandit costs, for unknown A and B, and for a state that is seen in part.
  The last two share `response`;
- `controls`, `recent_shocks`, `history` and `held_feedback`: the parts of a control and of its replay;
- `optimizer_setup`, `diagnostics` and `override_checks`: the optimizer, TensorBoard's curves, and the checks of a
  user's variant;
- `pure_step`: the same step as pure functions, for compiled blocks.
"""
