# Your own equations. Give it states, controls, and derivatives or next, as the gallery's presets do.
_target_: popctrl.Equations
states: null
controls: null
derivatives: null
parameters: null
dt: 1
substeps: 1
method: euler  # or rk4
on_simplex: true  # false for counts and other quantities
non_negative: null  # off the simplex: true, or the states that no shock or estimate may take below zero
check_step: true
definitions: null
inflows: null  # for counts of new cases; null: the positive terms of each derivative
next: null  # in the place of derivatives: each state's value after the step
