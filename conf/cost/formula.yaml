# Running, terminal and peak costs, as formulas of the model's states, controls and parameters, dt and time.
_target_: popctrl.FormulaCost
running: null
terminal: null
peak: null
until: null  # such as 'N > 0.6': a run stops at the first state that meets it, and pays the terminal cost there
discount: 1.0
parameters: null
