# The planner, until GPC-Simplex does better. Needs no tuning; on a simplex LDS its regret is bounded.
_target_: popctrl.Guarded
_recursive_: false  # it builds the policies within it, as they need the dynamics
policies: null  # the experts, of which the first is trusted, such as `[mpc, idle]`; null: `planner`, then `gpc_simplex` or `gpc`
