# The planner, until GPC-Simplex does better. Needs no tuning; on a simplex LDS its regret is bounded.
_target_: popctrl.Guarded
_recursive_: false  # it builds the policies within it, as they need the dynamics
policies: null  # null: planner, then gpc_simplex or gpc. Or a list such as [{mpc: {lookahead: 30}}, idle]; the first is trusted
