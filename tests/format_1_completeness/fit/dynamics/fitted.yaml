# A model fitted by popctrl to 85 rows.
# format_version: 1
# method: trajectory
defaults:
- _self_
- {optional /suggested_cost@_here_: infection}
- {optional /fitted_step@_here_: 1d}
- {presets@_global_: fitted_context}
_target_: popctrl.SIR
beta: 0.17902098844424424
theta: 0.1
xi: 0
substeps: 1
