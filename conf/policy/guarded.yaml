# The planner, until GPC-Simplex does better. Needs no tuning, and carries the paper's guarantee.
_target_: popctrl.Guarded
_recursive_: false  # it builds the policies within it, as they need the dynamics
policies: null  # null: planner, then gpc_simplex or gpc. Or a list such as [{mpc: {lookahead: 30}}, idle]; the first is trusted
