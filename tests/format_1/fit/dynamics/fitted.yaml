# A model fitted by popctrl to 5 rows.
# format_version: 1
defaults:
- _self_
- {override /cost@_global_.cost: infection}
_target_: popctrl.SIR
beta: 0.6069494914889877
theta: 0.20502472534286523
xi: 0.005
substeps: 1
