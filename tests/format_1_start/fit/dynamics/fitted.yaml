# A model fitted by popctrl to 7 rows.
# format_version: 1
defaults:
- _self_
- {optional /suggested_cost@_here_: infection}
- {optional /fitted_step@_here_: '1'}
- {presets@_global_: fitted_context}
_target_: popctrl.SIR
beta: 0.5
theta: 0.03
xi: 0.005
substeps: 1
