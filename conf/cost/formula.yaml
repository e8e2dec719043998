# Running, terminal and peak costs, as formulas of the model's states, controls and parameters, dt and time.
_target_: popctrl.FormulaCost
running: null  # the cost of each step, such as `100 * I^2 + prevention^2`
terminal: null  # the cost of the state after the last step
peak: null  # a formula whose greatest value in the run is paid once
until: null  # a condition such as `N > 0.6`; the run stops at the first state that meets it, and pays `terminal` there
discount: 1.0  # the factor by which a step counts less than the step before
parameters: null  # named numbers for the formulas
