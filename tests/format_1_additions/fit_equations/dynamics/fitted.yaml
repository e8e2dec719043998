# A model fitted by popctrl to 92 rows.
# format_version: 1
defaults:
- _self_
- {optional /suggested_cost@_here_: formula}
- {optional /fitted_step@_here_: 1d}
- {presets@_global_: fitted_context}
_target_: popctrl.Equations
states: {S: 0.99, I: 0.01, R: 0}
controls:
  lockdown: [0, 1]
derivatives: {S: -beta * (1 - lockdown) * S * I - nu * S, I: beta * (1 - lockdown) * S * I - theta * I,
  R: theta * I + nu * S}
parameters: {beta: 0.21574391990672065, theta: 0.1, nu: 0.02}
dt: 1
substeps: 1
method: euler
on_simplex: true
definitions: null
inflows: null
