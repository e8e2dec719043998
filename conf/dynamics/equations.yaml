# Your own equations. Give it states, controls, and derivatives or next, as the gallery's presets do.
_target_: popctrl.Equations
states: null  # each state's name and first value, such as `{S: 0.99, I: 0.01}`
controls: null  # a range `[low, high]` for each dial, or a list of names that share one unit of effort
derivatives: null  # a formula for each state's rate of change
parameters: null  # named numbers, which `fit` can estimate and `inputs` can vary
dt: 1  # the time that a step lasts
substeps: 1  # the number of equal parts that a step is split into
method: euler  # the integrator: `euler` or `rk4`
on_simplex: true  # true if the states are shares that sum to 1; false for counts and other quantities
non_negative: null  # off the simplex, the states that no shock or estimate may take below zero, or true for all
check_step: true  # off the simplex, false lets a trajectory stand even if more substeps would give quite another
definitions: null  # names for formulas that recur, such as a total
inflows: null  # the rate at which each state is entered, for new cases; null: the positive terms of its derivative
next: null  # in the place of `derivatives`, a formula for each state's value after the step
