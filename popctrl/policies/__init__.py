"""The policies, which choose the control. Begin with `base`, which lists what a policy may provide.

- `wrapper` and `estimated`: a policy in front of another, and an estimator in front of a policy;
- `fixed`, `replay` and `best_response`: the simple baselines;
- `gpc/`: GPC-Simplex, which is the paper's method, with its variants and classic GPC;
- `mpc/`, `dp/`, `rule/` and `guard/`: model predictive control, dynamic programming, rules in formulas, and a
  combination of policies as experts;
- `pure/`: a policy's step as pure functions, for compiled blocks;
- `arguments` and `subclass_checks`: the checks of what a user hands to a policy, and of a user's subclass.
"""
